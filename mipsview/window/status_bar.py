"""The selection in words, the latest message, and what is running."""

import math

from PyQt6.QtCore import QTimer
from PyQt6.QtWidgets import QProgressBar, QStatusBar, QToolButton

from mipscore.kernel_cache import kernel_being_compiled
from mipscore.wording import count
from mipsview.document import late_imports
from mipsview.document.document import Document
from mipsview.document.session import Session
from mipsview.document.words import name_of_dce, worded
from mipsview.widgets.figures import with_error
from mipsview.widgets.label import Label

_MESSAGE_MS = 8000
_WATCH_MS = 200


def describe_selection(document: Document) -> str:
    from mipscore.analysis.sky.graticule import format_position
    from mipscore.instrument.flags import Flag, JumpKind, describe_flags

    (y, x) = document.pixel
    row = document.observation.dces[document.dce]
    several_aors = (document.observation.dces["aorkey"] != row["aorkey"]).any()
    name = worded(f"DCE {name_of_dce(document.observation, document.dce)}", document.observation)
    parts = [name + (f" of AOR {row['aorkey']}" if several_aors else ""), f"x {x + 1}  y {y + 1}"]
    if document.sky_position and late_imports.is_loaded(late_imports.ANGLES):
        parts.append(format_position(*document.sky_position))
    if (ramp := document.ramp) is not None:
        if math.isfinite(ramp.slope):
            parts.append(f"{with_error(ramp.slope, ramp.error)} DN/s" + ", provisional" * document.provisional)
        if jumps := int((ramp.jumps["kind"] == JumpKind.JUMP).sum()):
            parts.append(count(jumps, "jump"))
        parts += describe_flags(ramp.mask & ~Flag.JUMP.value)
    elif (frames := document.observation.frames) is not None:
        parts.append(f"{with_error(frames.sci[document.dce, y, x], frames.err[document.dce, y, x])} MJy/sr")
    return "  ·  ".join(parts)


class StatusBar(QStatusBar):
    def __init__(self, session: Session) -> None:
        super().__init__(sizeGripEnabled=False)
        document = self._document = session.document
        self.readout = Label(elide=True)
        self.message = Label(role="accent", elide=True)
        self.activity = Label()
        self.bar = QProgressBar(textVisible=False, maximumWidth=130, maximumHeight=12)
        self.cancel_button = QToolButton(text="Cancel")
        self.resume_button = QToolButton(text="Resume")
        self.cancel_button.clicked.connect(document.cancel)
        self.resume_button.clicked.connect(session.resume)
        self.readout.setContentsMargins(4, 0, 0, 0)
        self.setMinimumHeight(self.cancel_button.sizeHint().height() + 4)
        self.addWidget(self.readout, 1)
        self.addWidget(self.message, 1)
        self.way_back = Label("F11 brings back the other panels", "accent")
        self.way_back.hide()
        for widget in (self.way_back, self.activity, self.bar, self.cancel_button, self.resume_button):
            self.addPermanentWidget(widget)
        self._expiry = QTimer(self, singleShot=True, interval=_MESSAGE_MS)
        self._expiry.timeout.connect(self.message.clear)
        self._compiling = 0
        self._watch = QTimer(self, interval=_WATCH_MS)
        self._watch.timeout.connect(self._follow_compiler)
        self._watch.start()
        document.message.connect(self._say)
        for signal in (document.selection_changed, document.detail_changed):
            signal.connect(self._show_selection)
        for signal in (document.background.progress_changed, document.stale_changed, document.plan_changed):
            signal.connect(self._show_progress)
        document.images.changed.connect(self._show_image)
        self._show_progress()

    def _say(self, text: str) -> None:
        self.message.setText(text)
        self._expiry.start()

    def _show_selection(self) -> None:
        document = self._document
        self.readout.setText(describe_selection(document))
        is_drawn = document.ramp is not None or document.observation.frames is not None
        if is_drawn and document.sky_position and not late_imports.is_loaded(late_imports.ANGLES):
            late_imports.load_after_paint(document.background, late_imports.ANGLES, self._show_selection)

    def _show_image(self) -> None:
        if image := self._document.images.shown:
            self.readout.setText("  ·  ".join(image.summary))

    def _follow_compiler(self) -> None:
        if (number := kernel_being_compiled()) != self._compiling:
            self._compiling = number
            self._show_progress()

    def _show_progress(self) -> None:
        document = self._document
        progress = self._document.background.progress
        if self._compiling:
            step, done = progress or ("Fitting", 0.0)
            progress = f"{step}: compiling routine {self._compiling}, on first use only", done
        stopped = ("Stopped: results are out of date" if document.stale else "Stopped") if document.stopped else ""
        self.activity.setText(progress[0] if progress else stopped)
        self.activity.set_role("muted" if progress else "warning")
        if progress:
            self.bar.setRange(0, 100 if progress[1] > 0 else 0)
            self.bar.setValue(round(100 * progress[1]))
        self.bar.setVisible(bool(progress))
        self.cancel_button.setVisible(bool(document.background.progress))
        self.resume_button.setVisible(document.stopped and not progress)
