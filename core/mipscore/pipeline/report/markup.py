"""Build HTML. Every string is escaped unless it is `Html`, so that text from a header stays text."""

import base64
import html
from collections.abc import Iterable, Sequence

from mipscore.version import __version__

OPENING = '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="mipsview'
"""How every page starts."""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 1000px; margin: 2em auto;
  padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.7em; line-height: 1.2; margin-bottom: .2em }
h2 { font-size: 1.2em; margin-top: 1.8em; border-bottom: 1px solid #d0d7de; break-after: avoid }
img { display: block; max-width: 100%; margin: auto }
figure { margin: 1em 0; break-inside: avoid }
figcaption, .muted { color: #57606a }
nav a { margin-right: 1em; white-space: nowrap }
a { color: #0b5cad }
table { border-collapse: collapse; margin: .8em 0 }
th:first-child { white-space: nowrap }
th, td { text-align: left; vertical-align: top; padding: .2em 1.2em .2em 0; border-bottom: 1px solid #eaeef2 }
.warning, .good { border-left: 4px solid #c77700; background: #fff6e5; padding: .5em .8em; margin: .5em 0 }
.good { border-color: #1a7f37; background: #eefaf0 }
"""


class Html(str):
    """Markup that is not escaped again."""


def join(parts: Iterable[object]) -> Html:
    return Html("".join(each if isinstance(each, Html) else html.escape(str(each)) for each in parts))


def tag(name: str, *content: object, **attributes: str) -> Html:
    """An element. Write `class_` for the attribute class."""
    opening = name + "".join(f' {key.rstrip("_")}="{html.escape(value)}"' for key, value in attributes.items())
    return Html(f"<{opening}>" if name == "img" else f"<{opening}>{join(content)}</{name}>\n")


def table(rows: Iterable[Sequence[object]], headings: Sequence[str] = ()) -> Html:
    """Without `headings`, the first cell of each row is its heading."""
    lines = [tag("tr", *(tag("th", each) for each in headings))] if headings else []
    for first, *others in rows:
        lines.append(tag("tr", tag("td" if headings else "th", first), *(tag("td", each) for each in others)))
    return tag("table", *lines)


def bullets(items: Iterable[object]) -> Html:
    return tag("ul", *(tag("li", each) for each in items))


def figure(png: bytes, description: str, caption: str) -> Html:
    source = "data:image/png;base64," + base64.b64encode(png).decode()
    return tag("figure", tag("img", src=source, alt=description), tag("figcaption", caption))


def document(title: str, *body: Html) -> bytes:
    """A whole page. Its policy lets the browser run no script and fetch nothing."""
    head = (
        f'{OPENING} {__version__}"><meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f"{tag('title', title)}<style>{_STYLE}</style></head>\n"
    )
    return f"{head}{tag('body', tag('h1', title), *body)}</html>\n".encode(errors="replace")
