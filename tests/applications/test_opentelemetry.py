"""OpenTelemetry wraps the stdlib's `submit`, which the drop-in pool has to honour."""

import pytest
from support import output_of

SENTRY = "sentry_sdk.init(default_integrations=False, integrations=[ThreadingIntegration()])"
OPENTELEMETRY = "ThreadingInstrumentor().instrument()"


@pytest.mark.parametrize(
    "patches",
    [[OPENTELEMETRY], [OPENTELEMETRY, SENTRY], [SENTRY, OPENTELEMETRY]],
    ids=["alone", "before Sentry", "after Sentry"],
)
def test_the_drop_in_carries_the_context_of_each_submit(patches):
    assert output_of(f"""
        import sentry_sdk
        from futuretask import compat
        from opentelemetry import context
        from opentelemetry.instrumentation.threading import ThreadingInstrumentor
        from sentry_sdk.integrations.threading import ThreadingIntegration

        {"; ".join(patches)}
        with compat.ThreadPoolExecutor(1) as pool:
            for request in "first", "second":
                context.attach(context.set_value("request", request))
                print(pool.submit(context.get_value, "request").result())
    """) == ["first", "second"]
