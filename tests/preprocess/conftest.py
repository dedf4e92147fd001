import pytest

from bayesbold.space.templates import _look_up


@pytest.fixture
def templateflow(monkeypatch, tmp_path):
    """TemplateFlow's own client on a home whose files are all still to be downloaded."""
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "unused"))
    from templateflow import api
    from templateflow.client import TemplateFlowClient

    client = TemplateFlowClient(root=tmp_path / "home")
    for name in ("ls", "templates", "get"):
        monkeypatch.setattr(api, name, getattr(client, name), raising=False)
    _look_up.cache_clear()
    yield client
    _look_up.cache_clear()
