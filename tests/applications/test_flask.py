"""Flask keeps the request in a context variable, and Flask-SQLAlchemy hangs its session on that."""

from contextlib import nullcontext
from types import SimpleNamespace

import flask
import pytest
from flask_sqlalchemy import SQLAlchemy
from support import GUARD


@pytest.fixture
def shop(tmp_path):
    app = flask.Flask(__name__)
    app.config.update(TESTING=True, SQLALCHEMY_DATABASE_URI=f"sqlite:///{tmp_path / 'shop.db'}")
    db = SQLAlchemy(app)

    class Row(db.Model):
        name = db.Column(db.String, primary_key=True)

    def names():
        with app.app_context():
            return sorted(db.session.scalars(db.select(Row.name)))

    with app.app_context():
        db.create_all()
    yield SimpleNamespace(app=app, db=db, Row=Row, names=names)
    with app.app_context():
        db.engine.dispose()


def respond(app, view):
    app.add_url_rule("/", "view", view)
    return app.test_client().get("/?name=ann").json


def audit_a_refused_order(shop, pool, context):
    def audit():
        with context():
            shop.db.session.add(shop.Row(name="audit"))
            shop.db.session.commit()

    def view():
        shop.db.session.add(shop.Row(name="order"))
        pool.submit(audit).result(GUARD)
        shop.db.session.rollback()
        return {}

    respond(shop.app, view)
    return shop.names()


def test_a_task_does_not_commit_what_its_view_rolls_back(shop, uncopied):
    def context_if_missing():
        return nullcontext() if flask.has_app_context() else shop.app.app_context()

    with uncopied(1) as pool:
        assert audit_a_refused_order(shop, pool, context_if_missing) == ["audit"]


def test_a_task_that_pushes_an_app_context_has_its_own_session(shop, any_pool):
    with any_pool(1) as pool:
        assert audit_a_refused_order(shop, pool, shop.app.app_context) == ["audit"]


def test_an_app_context_that_the_initializer_pushes_serves_every_task(shop, uncopied):
    context = shop.app.app_context()

    def view():
        shop.db.session.add(shop.Row(name="order"))
        pool.submit(lambda: shop.db.session.add(shop.Row(name="audit"))).result(GUARD)
        pool.submit(shop.db.session.commit).result(GUARD)
        return {}

    with uncopied(1, initializer=context.push) as pool:
        respond(shop.app, view)
        pool.submit(context.pop).result(GUARD)
    assert shop.names() == ["audit"]


def test_a_task_sees_no_request_unless_it_is_handed_one(shop, uncopied):
    def view():
        handed = flask.copy_current_request_context(lambda: flask.request.args["name"])
        calls = [flask.has_request_context, handed, flask.has_request_context]
        return [pool.submit(call).result(GUARD) for call in calls]

    with uncopied(1) as pool:
        assert respond(shop.app, view) == [False, "ann", False]


def test_a_copied_context_shares_the_request_and_the_session(shop, pool):
    def view():
        name, session = pool.submit(lambda: (flask.request.args["name"], shop.db.session())).get()
        return [name, session is shop.db.session()]

    assert respond(shop.app, view) == ["ann", True]
