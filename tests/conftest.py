import gc
import os

os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
# An idle BLAS thread would spin for 0.1 s after each call, on the core that another worker needs.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
# Collections are slow among the many objects of the libraries, so they are made rare, and skip what was imported.
gc.set_threshold(50_000)


def pytest_configure(config):
    from support.scratch import shared_folder

    shared_folder()  # before the workers start, so that they inherit it


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.get_closest_marker("first"))


def pytest_collection_finish():
    gc.freeze()
