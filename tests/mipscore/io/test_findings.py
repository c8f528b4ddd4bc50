from mipscore.instrument.findings import LEFT_OUT, POINTING, Report
from support.raw_files import load_one, make_dces, write_dces


def test_findings_that_differ_only_in_their_files_share_a_sentence():
    report = Report()
    for number in (0, 1, 1, 2, 3):
        report.add("unwanted", "of another AOR", setting="import.aorkeys", files=[f"/data/{number}.fits"])
    report.add("damaged", EOFError("truncated"), files=["/data/cut.fits"])
    assert report.skipped == (
        "cut.fits: truncated",
        "0.fits, 1.fits, 2.fits and 1 more: of another AOR (import.aorkeys)",
    )


def test_a_finding_is_withdrawn_by_its_kind_and_subject_whatever_its_words():
    report = Report()
    report.add("missing", "one", subject="DARK")
    report.add("missing", "two", subject="IC")
    report.add("found", "three", subject="DARK")
    report.withdraw("missing", subject="DARK")
    assert (report.missing, report.found) == (("two",), ("three",))


def test_each_dce_that_is_lost_is_named_by_a_record(tmp_path):
    dces = make_dces(count=5)
    dces[2].cards["PRIMEARR"] = 3
    del dces[3].cards["CRVAL1"]
    write_dces(tmp_path, dces)
    cut = next(tmp_path.rglob(dces[1].name))
    cut.write_bytes(cut.read_bytes()[:100])
    report = load_one(tmp_path).report
    lost = report.select(*LEFT_OUT) + report.select("missing", subject=POINTING)
    assert {each.dces[0][2]: each.kind for each in lost} == {1: "damaged", 2: "unwanted", 3: "missing"}
    assert report.select("damaged")[0].files == (str(cut),)
