"""Tables and figures as LaTeX. The tables need only booktabs, and any engine can set their text."""

import itertools
import re
import unicodedata
from collections.abc import Iterator

from gdro_dist.report.tables import Printed

_PAGE, _LONGEST_CELL = 72, 26  # characters of small type across an article's text, and before a cell is wrapped
_GAP = 2
_LETTERS = zip("ßøØłŁæÆœŒı", ["ss", "o", "O", "l", "L", "ae", "AE", "oe", "OE", "i"])
_SPECIAL = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # after a row's end, these would be read as its options
    **{sign: f"${sign}$" for sign in "<>|"},
    "\\": r"$\backslash$",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': "''",
    "`": r"\`{}",
    "–": "--",
    "—": "---",
    "’": "'",
    "±": r"$\pm$",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "°": r"$^\circ$",
    "€": r"\texteuro{}",
    "£": r"\pounds{}",
    **{letter: f"\\{name}{{}}" for letter, name in _LETTERS},
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc"))


def _character(sign: str) -> str:
    """One that a plain font lacks is given as its code point, so that different names stay different."""
    if sign in _SPECIAL:
        return _SPECIAL[sign]
    if sign.isspace() or (sign.isascii() and sign.isprintable()):
        return " " if sign.isspace() else sign
    letter, *marks = list(unicodedata.normalize("NFD", sign))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    greek = re.fullmatch(r"GREEK SMALL LETTER (?!OMICRON)(\w+)", unicodedata.name(sign, ""))
    return f"$\\{greek[1].lower().replace('lamda', 'lambda')}$" if greek else f"{{[}}U+{ord(sign):04X}{{]}}"


def escaped(text: str) -> str:
    parts = ("-{}" if pair == ("-", "-") else _character(pair[0]) for pair in itertools.pairwise(f"{text} "))
    return "".join(parts)


def unique_names(titles: list[str]) -> list[str]:
    """For labels and files: lower-case ASCII words between hyphens."""
    names: list[str] = []
    for title in titles:
        plain = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode().lower()
        name = "-".join(re.findall("[a-z0-9]+", plain))[:60].strip("-") or "untitled"
        names.append(
            next(own for own in (name, *(f"{name}-{n}" for n in range(2, len(names) + 3))) if own not in names)
        )
    return names


def _cell(table: Printed, row: int, column: int) -> str:
    text = table.rows[row][column]
    text = "$-$" + escaped(text[1:]) if table.numeric[column] and re.match(r"-\d", text) else escaped(text)
    if len(table.rows[row][column]) > _LONGEST_CELL:
        text = rf"\parbox[t]{{0.34\linewidth}}{{\raggedright {text}\strut}}"
    return rf"\textbf{{{text}}}" if (row, column) in table.best else text


def _width(table: Printed, column: int) -> int:
    """A heading is broken between its words."""
    return max(map(len, [*table.headings[column].split(), "", *(row[column] for row in table.rows)]))


def _heading(table: Printed, column: int, room: int) -> str:
    lines = [""]
    for word in table.headings[column].split():
        if lines[-1] and len(lines[-1]) + len(word) >= room:
            lines.append("")
        lines[-1] = f"{lines[-1]} {word}".strip()
    if len(lines) == 1:
        return escaped(lines[0])
    return rf"\shortstack[{'r' if table.numeric[column] else 'l'}]{{" + r"\\".join(map(escaped, lines)) + "}"


def _parts(table: Printed) -> Iterator[list[int]]:
    """Sets of columns that fit the page. Each repeats those that name a row."""
    widths = [min(_width(table, column), _LONGEST_CELL) + _GAP for column in range(len(table.headings))]
    naming = table.headings.index("Method") + 1 if "Method" in table.headings[:3] else 1
    part = list(range(naming))
    for column in range(naming, len(widths)):
        if len(part) > naming and sum(widths[each] for each in [*part, column]) > _PAGE:
            yield part
            part = part[:naming]
        part.append(column)
    yield part


def _tabular(table: Printed, columns: list[int]) -> list[str]:
    shapes = ["r" if table.numeric[column] else "l" for column in columns]
    head = [_heading(table, column, max(_width(table, column), 10)) for column in columns]
    body = ([_cell(table, row, column) for column in columns] for row in range(len(table.rows)))
    first, *rest = (" & ".join(cells) + r" \\" for cells in [head, *body])
    opening = [rf"\begin{{tabular}}{{{''.join(shapes)}}}", r"\toprule", first, r"\midrule"]
    return [*opening, *rest, r"\bottomrule", r"\end{tabular}"]


def tables_file(tables: list[Printed]) -> str:
    """A table that is too wide is continued in further ones, whose labels end in -2, -3 and so on."""
    parts = [(table, columns, number) for table in tables for number, columns in enumerate(_parts(table))]
    blocks = [r"% \usepackage{booktabs}"]
    for (table, columns, number), label in zip(parts, unique_names([table.caption for table, *_ in parts])):
        caption = f"{table.caption}{', continued' if number else ''}. {table.note}".strip()
        opening = [
            r"\begin{table}[htbp]",
            r"\centering\small\setlength{\tabcolsep}{4pt}\setlength{\belowcaptionskip}{4pt}",
        ]
        opening += [rf"\caption{{{escaped(caption)}}}", rf"\label{{tab:{label}}}"]
        blocks.append("\n".join([*opening, *_tabular(table, columns), r"\end{table}"]))
    return "\n\n".join(blocks) + "\n"


def figures_file(captions: dict[str, str]) -> str:
    """For the PDF of each of these names, in the folder `figures`."""
    blocks = [r"% \usepackage{graphicx}"]
    for name, caption in captions.items():
        lines = [r"\begin{figure}[htbp]", r"\centering", rf"\includegraphics{{figures/{name}.pdf}}"]
        lines += [rf"\caption{{{escaped(caption)}}}", rf"\label{{fig:{name.partition('-')[2]}}}", r"\end{figure}"]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks) + "\n"
