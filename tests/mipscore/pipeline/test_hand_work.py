from mipscore.instrument.edits import Edit
from mipscore.mosaic.regions import SkyRegion
from mipscore.pipeline.hand_work import by_hand, without
from mipscore.pipeline.plan import Plan


def circle(ra, kind="source"):
    return SkyRegion(kind=kind, ra=ra % 360, dec=60, radius=36)


def test_a_chain_of_like_circles_is_one_stroke_even_across_ra_0():
    across = (circle(-0.01), circle(0.005), circle(0.02))
    blank = (circle(0.02, "blank"),)
    apart = (circle(1, "blank"),)
    plan = Plan({}, regions=across + blank + apart)
    assert by_hand(plan) == [across, blank, apart]
    assert without(plan, [blank]).regions == across + apart


def test_an_acceptance_is_not_listed_and_outlasts_the_removal_of_an_edit():
    accept, drop = (Edit(action=name, aorkey=1, expid=0, dcenum=2, x=3, y=4) for name in ("accept", "drop_ramp"))
    plan = Plan({}, (accept, drop))
    assert by_hand(plan) == [drop]
    assert without(plan, [drop]).edits == (accept,)
