import gc

import pytest


@pytest.fixture(autouse=True)
def private_folders(tmp_path_factory, monkeypatch):
    """Keep settings, autosaves and the demo out of the user's own folders."""
    home = tmp_path_factory.mktemp("home")
    monkeypatch.setenv("MIPSVIEW_HOME", str(home))
    return home


@pytest.fixture(scope="session")
def shared_theme(qapp):
    from mipsview.widgets.theme import theme

    theme().set_dark(False)
    return theme()


@pytest.fixture
def gui(qtbot, shared_theme):
    """As in the application: Qt objects must not be collected on a worker thread."""
    if shared_theme.dark:
        shared_theme.set_dark(False)
    gc.disable()
    yield qtbot
    gc.collect(1)
    gc.enable()


@pytest.fixture(scope="session")
def small_scan_folder(tmp_path_factory):
    """A simulated 70 µm scan of 2 legs of 21 DCEs, with hits, latents and a flash every 10 DCEs."""
    from mipscore.simulate.parameters import ObservingPlan, Simulation
    from mipscore.simulate.run import simulate

    folder = tmp_path_factory.mktemp("small") / "scan"
    simulate(folder, Simulation(seed=5, plan=ObservingPlan(legs=2, leg_dces=21, stim_period=10)))
    return folder


@pytest.fixture(scope="session")
def small_scan(small_scan_folder):
    import mipscore

    return mipscore.load(small_scan_folder, band=70)


@pytest.fixture(scope="session")
def small_scan_stages(small_scan):
    from mipscore.pipeline.plan import Plan
    from mipscore.pipeline.reduction import Reduction

    reduction = Reduction(small_scan)
    reduction.run(Plan.default(small_scan))
    return reduction._cache.entries


@pytest.fixture
def head_start(monkeypatch, small_scan, small_scan_folder, small_scan_stages):
    """Opening `small_scan`, or its folder, finds it read and the stages of the default plan in its cache."""
    from mipscore.pipeline.job import Job
    from mipscore.pipeline.recipe import Recipe
    from mipsview.document.open_observation import OpenObservation

    start = OpenObservation.start
    load = Job.load

    def started(observation, plan):
        band = start(observation, plan)
        band.reduction._cache.entries |= small_scan_stages if observation is small_scan else {}
        return band

    plain = Job(Recipe(), (small_scan_folder,))
    monkeypatch.setattr(OpenObservation, "start", started)
    monkeypatch.setattr(Job, "load", lambda job, *rest: [small_scan] if job == plain else load(job, *rest))


@pytest.fixture
def empty_document(gui):
    """Call `set_observations([...])` and `wait_until_idle()` on it. An unexpected error in its work fails the test."""
    from mipsview.document.document import Document

    document = Document()
    yield document
    assert document.close(wait=60)
    assert not document.background.error_details, document.background.error_details


@pytest.fixture
def document(empty_document, small_scan, head_start):
    """`small_scan`, reduced."""
    empty_document.set_observations([small_scan])
    empty_document.wait_until_idle()
    return empty_document
