"""Shows the classes in the reference as users see them."""

import griffe


class PublicView(griffe.Extension):
    def on_function_instance(self, *, func, **_):
        for parameter in func.parameters:
            # Only the last part of a dotted name is shown, so the stdlib's would pass for ours.
            written = str(parameter.annotation)
            if written in ("P.args", "P.kwargs") or "concurrent.futures." in written:
                parameter.annotation = written

    def on_package(self, *, pkg, **_):
        names = [*map(str, pkg.exports), "compat.ThreadPoolExecutor"]
        public = {pkg[name].final_target.path: pkg[name].final_target for name in names}
        for thing in public.values():
            if thing.is_class:
                absorb_private_bases(thing, public)
                thing.bases = [spell_out(base) for base in thing.bases]
        # Only an executor makes a group, from private parts.
        pkg["TaskGroup"].final_target.del_member("__init__")
        # Both pools have this name, so spell out which one the base is.
        pkg["compat.ThreadPoolExecutor"].final_target.bases = ["futuretask.ThreadPoolExecutor"]


def spell_out(base):
    """Keep the stdlib's `Future` and `Executor` from passing for ours."""
    return base.canonical_path if base.canonical_path.startswith("concurrent.") else base


def absorb_private_bases(cls, public):
    """Give `cls` the methods of each private base, and that base's own bases in its place."""
    index = 0
    while index < len(cls.bases):
        path = cls.bases[index].canonical_path
        if path in public or not path.startswith("futuretask."):
            index += 1
            continue
        base = cls.modules_collection[path]
        if base.is_attribute:  # Another name for a class.
            cls.bases[index] = base.value
            continue
        cls.bases[index : index + 1] = base.bases
        for name, member in base.members.items():
            if name not in cls.members and member.is_function:
                cls.set_member(name, member)
