"""Observations, hand edits and files, as far as the window needs them."""

from mipscore.instrument.arrays import Array
from mipscore.instrument.edits import DROP_ACTIONS, FLASH_ACTIONS, READ_ACTIONS, Action, Edit, Role, only
from mipscore.instrument.flags import READ_FLAG_LABELS, Flag, JumpKind, ReadFlag, describe_flags
from mipscore.instrument.observation import DCE_DTYPE, Agreement, Observation
from mipscore.instrument.pointing import sky_angles, tangent_axes
from mipscore.instrument.roles import ROLES_BY_MODE, frame_roles, swapping_edits
from mipscore.io.archive.finished_images import ImageFile, finished_images
from mipscore.io.archive.report import dates_of, describe
from mipscore.io.atomic import write_atomically
from mipscore.io.calibration_files import read_calibration_file
from mipscore.io.exposures.load import read_rates
from mipscore.io.import_settings import ImportSettings
from mipscore.io.spreadsheet import Rows, csv_bytes
from mipscore.io.tables.positions import parse_position
from mipscore.robust import nanmedian

__all__ = [
    "DCE_DTYPE",
    "DROP_ACTIONS",
    "FLASH_ACTIONS",
    "READ_ACTIONS",
    "READ_FLAG_LABELS",
    "ROLES_BY_MODE",
    "Action",
    "Agreement",
    "Array",
    "Edit",
    "Flag",
    "ImageFile",
    "ImportSettings",
    "JumpKind",
    "Observation",
    "ReadFlag",
    "Role",
    "Rows",
    "csv_bytes",
    "dates_of",
    "describe",
    "describe_flags",
    "finished_images",
    "frame_roles",
    "nanmedian",
    "only",
    "parse_position",
    "read_calibration_file",
    "read_rates",
    "sky_angles",
    "swapping_edits",
    "tangent_axes",
    "write_atomically",
]
