import pytest

from bayesbold.space.templates import _look_up


@pytest.fixture(scope="session")
def _templateflow_client(tmp_path_factory):
    """Indexing a home takes ten seconds, so the tests share one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(tmp_path_factory.mktemp("unused")))
        from templateflow.client import TemplateFlowClient

        return TemplateFlowClient(root=tmp_path_factory.mktemp("templateflow") / "home")


@pytest.fixture
def templateflow(_templateflow_client, monkeypatch, tmp_path):
    """TemplateFlow's own client on a home whose files are all still to be downloaded."""
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "unused"))
    from templateflow import api

    for name in ("ls", "templates", "get"):
        monkeypatch.setattr(api, name, getattr(_templateflow_client, name), raising=False)
    _look_up.cache_clear()
    yield _templateflow_client
    _look_up.cache_clear()
    # An empty file is one that is still to be downloaded.
    for image in _templateflow_client.cache.config.root.rglob("*.nii.gz"):
        image.write_bytes(b"")
