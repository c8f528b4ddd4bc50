"""The page that lists a batch's reports."""

from pathlib import Path
from urllib.parse import quote

from mipscore.batch.summary import Row, aor_folder, starts_with
from mipscore.io.atomic import check_free, write_atomically
from mipscore.pipeline.report.markup import OPENING, document, table, tag

INDEX_NAME = "index.html"
_HEADINGS = "AORKEY", "Report", "Target", "Mode", "Status", "DCEs", "Noise (MJy/sr)", "Jumps (/pixel/s)"


def check_index_free(folder: Path, *, overwrite: bool) -> None:
    check_free(folder / INDEX_NAME, overwrite or starts_with(folder / INDEX_NAME, OPENING.encode()))


def remove_index(folder: Path) -> None:
    """For a rerun without reports, which deletes those that an earlier index links to."""
    if starts_with(folder / INDEX_NAME, OPENING.encode()):
        (folder / INDEX_NAME).unlink()


def _cells(row: Row) -> tuple[object, ...]:
    link = tag("a", row.observation, href=quote(f"{aor_folder(row.aorkey)}/{row.observation}_report.html"))
    failed = row.status == "failed"
    report = row.observation if failed else link
    status = tag("strong", "failed") if failed else "done"
    figures = row.noise_mjy_sr, row.jumps_per_pixel_per_s, row.stim_repeatability_percent
    shown = ("–" if each is None else f"{each:.3g}" for each in figures)
    return row.aorkey, report, row.target, row.mode.replace("_", " "), status, row.dces or "–", *shown, row.remarks


def write_index(rows: list[Row], damage: list[str], folder: Path) -> Path:
    """`damage` are sentences on files that belong to no AOR."""
    failed = sum(row.status == "failed" for row in rows)
    verdict = tag("p", f"{len(rows) - failed} reduced, {failed} failed.", class_="warning" if failed else "good")
    skipped = (tag("p", f"Skipped {each}", class_="warning") for each in damage)
    listed = table(map(_cells, rows), (*_HEADINGS, "Stim scatter (%)", "Remarks"))
    page = document("Batch of MIPS reductions", verdict, *skipped, listed)

    def write(draft: Path) -> None:
        draft.write_bytes(page)

    write_atomically(folder / INDEX_NAME, write, overwrite=True)
    return folder / INDEX_NAME
