"""Opening a user's file: its size, and its text whatever the encoding."""

import codecs
import re
from os import PathLike
from pathlib import Path

from gdro_dist.core.errors import InputError, notice

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# Where each code page keeps its alphabet, or its first level of characters.
_EVERYDAY = {
    "cp1251": rb"[\xa8\xb8\xc0-\xff]",
    "cp1253": rb"[\xb8-\xfe]",
    "cp949": rb"[\xb0-\xc8][\xa1-\xfe]",
    "gbk": rb"[\xb0-\xd7][\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98].|[\xa6-\xdf]",
}
_COMMON_KOREAN = (
    "가각간갈감갑강개객거건걸검것게겨격견결경계고곡골곰공과관광교구국군굴권귀귤그근글금급기긴길김깨꽃꿀나난날남내냉너네"
    "넛녀년노녹논농누뉴는늘능니다단달닭담당대더덕데도독돈동돼된두드든들등디딩딸땅떡또라락란람랑래량러런럼레력련렌로록론"
    "롤료루류륨르른름리린릴림립마막만말맛망매맥머먹메멸면명모목몬몰몽무문물미민밀바박반발밤밥방배백버번베벨변별병보복볶"
    "본볼봉부북분불브블비빈빙빠빵사산살삼상새색샌샐생샴서석선설섬성세센셔소속손송쇠수숙순술슈스슬습시식신실심쌀쌈아악안"
    "알암압애액앤야약양어언얼엄업없에엔엘여역연열염엽엿영예오옥온올옷와완왕외요용우운울움원월위유육율으은을음의이인일임"
    "입있자작잔잡장재잼저적전절점정제젤조족종좋주죽준중쥬즈즙증지직진질집징짜쪽찌찜차착찰참창채책천철청체초총최추축춘출"
    "충치친칠침칩카칼캔커컵케코콘콜콤콩쿠크큰클키킨타탄탈탕태택터테토톡통트특티틴파판팔팥패팩팬퍼페편평포폰표푸품풍프플"
    "피핀필하학한할함합핫항해햄행향허현형호혼홍화환활황회효후휴흑희히"
)


def checked_file(path: str | PathLike[str], limit: int, remedy: str = "Check the path.") -> Path:
    """`path`, if it is a file of at most `limit` bytes."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path} {'is a folder, not a file' if path.is_dir() else 'does not exist'}. {remedy}")
    size = path.stat().st_size
    if size > limit:
        raise InputError(f"{path} is {size >> 20} MB, and the limit is {limit >> 20} MB. Split it or cut it down.")
    return path


def _everyday_share(names: bytes, page: str) -> float:
    """The share of the non-ASCII text that `page` reads as common letters, in words of a regular case."""
    words = re.findall(r"[^\x00-\x7f]+", names.decode(page, errors="replace"))
    regular = "".join(word for word in words if word in (word.lower(), word.upper(), word.capitalize()))
    common = sum(bool(re.fullmatch(_EVERYDAY[page], letter.encode(page, errors="ignore"))) for letter in regular)
    return common / max(1, sum(map(len, words)))


def _code_page(content: bytes, path: Path, first_bad: int) -> str:
    """The likeliest Windows code page. Western text has only lone accented letters."""
    sample = content[: first_bad + 200_000]
    as_utf8 = sample.decode("utf-8", errors="replace")
    broken = as_utf8.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f]", as_utf8)) > 3 * broken:
        line = content.count(b"\n", 0, first_bad) + 1
        raise InputError(
            f"{path.name} is UTF-8 with a damaged character on line {line}. Retype it, or pass --encoding."
        )
    words = re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", sample[max(0, first_bad - 100) :])
    if not any(re.search(rb"[\x80-\xff]{4}|([\x81-\x9f].){3}", word) for word in words):
        return "cp1252"
    from charset_normalizer import from_bytes

    # On a few names the library takes nearly anything for Korean, so it only breaks ties.
    names = b" ".join(words)
    shares = {page: _everyday_share(names, page) for page in _EVERYDAY}
    if shares["cp949"] > 0.9 and shares["gbk"] > 0.9:  # Korean's bytes are all valid Chinese too
        syllables = re.findall("[가-힣]", names.decode("cp949", errors="ignore"))
        return "cp949" if sum(letter in _COMMON_KOREAN for letter in syllables) >= 0.85 * len(syllables) else "gbk"
    likely = [page for page, share in shares.items() if share >= max(shares.values()) - 0.05]
    best = from_bytes(names, cp_isolation=likely).best()
    return likely[0] if best is None else best.encoding


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, with plain newlines. Without a mark or an `encoding` it is UTF-8, or else a code page."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"'{encoding}' is not a known encoding. Try utf-8, cp1252, cp1251 or cp932.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise InputError(f"{path} is not valid {encoding} at byte {error.start}. Save it as UTF-8.") from None
        encoding = _code_page(content, path, error.start)
        notice(f"{path.name} is not UTF-8, so it was read as {encoding}. If names look wrong, pass --encoding.")
        text = content.decode(encoding, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text[:2000]:
        raise InputError(f"{path} is not a text file. Save it as CSV or plain text.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
