import jax
import pytest

jax.config.update("jax_enable_x64", True)


@pytest.fixture
def compilations():
    """A list that grows by one for each program that XLA compiles."""
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(seconds)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def pytest_collection_modifyitems(items):
    """Stan's go first. It rejects a point by a C++ exception, and those slow down as XLA loads more programs."""
    items.sort(key=lambda item: "stan" not in item.path.name)
