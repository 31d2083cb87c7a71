"""The standings as LaTeX tables that fit a column, in which the user's names stay text."""

import re
from collections.abc import Mapping

import pandas as pd

_SPELLED = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's \\ or a rule, [ and * would be read as that command's options
    "*": "{*}",
    "±": r"$\pm$",
}
_COLUMNS = {
    "mechanism": ("", "mechanism"),
    "expected reward": ("expected", "reward"),
    "of baseline": ("of", "baseline"),
    "cost per reward": ("cost per", "reward"),
    "price per hire": ("price", "per hire"),
}
_MOST_ROWS = 36  # in one table, which must fit a page
_PREAMBLE = r"""% Needs \usepackage{booktabs}. With graphicx too, a table with very long numbers shrinks to the column.
% pdfLaTeX has no font for most scripts, so there such a letter is shown as its code.
\providecommand{\caciLetter}[2]{\ifdefined\Umathcode#1\else U+#2\fi}
\ifdefined\caciBox\else\newsavebox{\caciBox}\fi
\providecommand{\caciFit}{\ifnum\ifdefined\resizebox\wd\caciBox\else0\fi>\columnwidth
  \resizebox{\columnwidth}{!}{\usebox{\caciBox}}\else\usebox{\caciBox}\fi}"""


def escape(text: str) -> str:
    def spelled(letter: str) -> str:
        return (
            letter if ord(letter) < 256 and letter.isprintable() else rf"\caciLetter{{{letter}}}{{{ord(letter):04X}}}"
        )

    return "".join(_SPELLED.get(letter) or spelled(letter) for letter in " ".join(text.split()))


def tables(shown: pd.DataFrame, caption: str, labels: Mapping[str, str]) -> str:
    def name(text: str) -> str:
        pieces = re.findall(r".{1,14}?(?:[:_ ]|$)|.{1,14}", " ".join(labels.get(text, text).split()))
        return r"\allowbreak{}".join(escape(piece) + " " * piece.endswith(" ") for piece in pieces)

    groups: list[list[str]] = [[]]
    for experiment, rows in shown.groupby("experiment", sort=False):
        first = rows.iloc[0]
        terms = f"{first['source']} data; budget {first['budget']}, {first['workers']} workers, $K$~=~{first['k']}"
        title = rf"\raggedright\emph{{{name(str(experiment))}}}: {terms}"
        heading = r"\midrule\multicolumn{5}{@{}p{24em}@{}}{" + title + r"} \\"
        if groups[-1] and len(groups[-1]) + len(rows) + 2 > _MOST_ROWS:
            groups.append([])
        groups[-1] += [heading, ""]  # a heading may take two lines
        for mechanism, *figures in rows[list(_COLUMNS)].itertuples(index=False):
            groups[-1].append(" & ".join([rf"\raggedright {name(mechanism)}", *map(escape, figures)]) + r" \\")
    lines = [_PREAMBLE]
    for group in groups:
        lines += [r"\begin{table}[htbp]", rf"\caption{{{escape(caption)}.}}"]
        lines += [r"\centering\footnotesize\setlength{\tabcolsep}{2.5pt}"]
        lines += [r"\sbox{\caciBox}{\begin{tabular}{@{}p{6.4em}rrrr@{}}", r"\toprule"]
        lines += [" & ".join(header) + r" \\" for header in zip(*_COLUMNS.values(), strict=True)]
        lines += [*filter(None, group), r"\bottomrule", r"\end{tabular}}\caciFit", r"\end{table}"]
    return "\n".join([*lines, ""])
