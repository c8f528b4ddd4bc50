"""Build calibration files from raw DCEs, and write them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from astropy.io import fits

from mipscore.builders.context import BuildContext, Built, Unsuitable
from mipscore.builders.kinds import Builder
from mipscore.errors import InputError
from mipscore.instrument.observation import Observation
from mipscore.io.atomic import write_all_or_nothing
from mipscore.io.calibration_files import parse_calibration_name
from mipscore.io.products import add_settings, ascii_text, fits_unit, primary_header, writer
from mipscore.parallel import no_progress
from mipscore.pipeline.job import Job, Show
from mipscore.pipeline.recipe import Recipe, values_of
from mipscore.settings import Settings


@dataclass(frozen=True, eq=False)
class CalibrationProduct:
    """One calibration file, not yet written."""

    name: str
    built: Built
    header: fits.Header
    cautions: tuple[str, ...]
    used: tuple[str, ...]
    """The other calibration files that went into it."""

    @property
    def summary(self) -> str:
        return f"{self.name}: {self.built.summary}"


def earlier_files(folder: Path) -> Path | None:
    """`folder`, if it already holds calibration files, so that each one built there can use those before it."""
    try:
        return folder if any(parse_calibration_name(path.name) for path in folder.iterdir()) else None
    except OSError:
        return None


def _header(
    context: BuildContext, kind: str, parameters: Settings, *, built: Built, cautions: Sequence[str]
) -> fits.Header:
    observation = context.observation
    header = primary_header(observation, kind)
    header.update(built.cards)
    if built.unit:
        header["BUNIT"] = fits_unit(built.unit)
    own = {
        each.name: getattr(parameters, each.name)
        for each in parameters.declarations()
        if each.applies_to(observation.band)
    }
    steps = {"build": own, "import": observation.import_settings, **values_of(context.plans[-1], observation.band)}
    add_settings(header, steps)
    for line in (built.summary, *cautions, *(f"assumed: {each}" for each in observation.report.assumed)):
        header.add_history(ascii_text(line))
    return header


def build_one(
    builder: Builder, observation: Observation, parameters: Settings, *, recipe: Recipe, show: Show
) -> list[CalibrationProduct]:
    method = builder.methods[observation.band]
    files = dict(observation.calibration)
    old = files.pop(method.kind, None)
    context = BuildContext(replace(observation, calibration=files), recipe, show, old.data if old else None)
    if observation.readout == "bcd":
        context.refuse("holds calibrated frames, but calibration files are built from raw DCEs")
    made = method.build(context, parameters)
    prefix = f"MIPS{observation.band}"
    cautions = (
        *(f"built without a {prefix}_{kind} file" for kind in method.needs if kind not in files),
        *context.cautions,
    )
    used = tuple(files[kind].path for kind in method.needs if kind in files)
    return [
        CalibrationProduct(
            f"{prefix}_{kind}{built.suffix}.fits",
            built,
            _header(context, kind, parameters, built=built, cautions=cautions),
            cautions,
            used,
        )
        for kind, built in (made if isinstance(made, dict) else {method.kind: made}).items()
    ]


def build(
    builder: Builder, job: Job, parameters: Settings, show: Show = no_progress
) -> tuple[list[CalibrationProduct], list[str]]:
    """A product for each observation that suits the builder, and why each of the others does not."""
    bands = " and ".join(map(str, builder.bands))
    # A calibration belongs to the detector, so every field counts toward it.
    job = replace(job, recipe=job.recipe.set("import.fields", "together"))
    found = job.load(lambda done: show("Reading", done))
    observations = [each for each in found if each.band in builder.bands]
    if not observations:
        raise InputError(f"{found[0].origin}: holds no data at {bands} µm, where {builder.name} applies")
    if builder.one_band and len({each.band for each in observations}) > 1:
        raise InputError(f"{found[0].origin}: holds several bands, and {builder.name} needs one to be chosen")
    products: dict[str, CalibrationProduct] = {}
    passed_over = []
    for observation in observations:
        try:
            made = build_one(builder, observation, parameters, recipe=job.recipe, show=show)
        except Unsuitable as error:
            passed_over.append(str(error))
        else:
            for product in made:
                if products.setdefault(product.name, product) is not product:
                    passed_over.append(f"{observation.name} would also give {product.name}; the larger set is used")
    if not products:
        raise InputError(passed_over[0])
    return list(products.values()), passed_over


def write_products(products: Sequence[CalibrationProduct], folder: Path, *, overwrite: bool = False) -> list[Path]:
    writers = {
        folder / each.name: writer(each.built.extensions.copy, each.header, each.built.data) for each in products
    }
    return write_all_or_nothing(writers, overwrite)
