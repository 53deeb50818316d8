"""The encoding of a text file."""

import codecs
import re

from backtest.market.forms import Form
from backtest.market.names import CALLS, PUTS
from backtest.market.table import header_score

_SAMPLE = 200_000  # bytes
_ASIAN = ("cp950", "gb18030", "cp932", "cp949", "euc_jp")
# Western text has a lone accented letter here and there. Asian text has whole words beyond ASCII.
_RUN = re.compile(rb"[\x81-\xfe][\x40-\xfe][\x81-\xfe][\x40-\xfe]")


def decoder_for(start: bytes, form: Form) -> codecs.IncrementalDecoder | None:
    """None for UTF-8 and for Western code pages, whose digits and delimiters are ASCII's."""
    name = _wide(start) or _asian(start[:_SAMPLE].rpartition(b"\n")[0] or start[:_SAMPLE], form)
    return codecs.getincrementaldecoder(name)("replace") if name else None


def _wide(start: bytes) -> str | None:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if 0 in start[:2]:
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return None


def _asian(sample: bytes, form: Form) -> str | None:
    """The one that shows the most known or mapped words. Statistics settle a tie."""
    if _decoded(sample, "utf-8") is not None:
        return None
    texts = {name: text for name in ("cp1252", *_ASIAN) if (text := _decoded(sample, name))}
    scores = {name: _known_words(text, form) for name, text in texts.items()}
    best = [name for name, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and ("cp1252" not in best or _RUN.search(sample)):
        from charset_normalizer import from_bytes

        telling = b"\n".join(line for line in sample.splitlines() if not line.isascii())
        match = from_bytes(telling, cp_isolation=best, threshold=1.0).best()
        best = [match.encoding] if match else best
    return best[0] if best and best[0] in _ASIAN else None


def _known_words(text: str, form: Form) -> int:
    cells = re.split(r'[,;\t|\r\n"]', text[:5000])
    return header_score(cells, form)[0] + len({*CALLS, *PUTS} & set(cells))


def _decoded(sample: bytes, encoding: str) -> str | None:
    try:
        return sample.decode(encoding)
    except UnicodeDecodeError:
        return None
