"""The standings as a LaTeX table, in which the user's names stay text."""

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


def escape(text: str) -> str:
    return "".join(_SPELLED.get(character, character) for character in " ".join(text.split()))


def table(shown: pd.DataFrame, caption: str) -> str:
    def row(cells: list[str]) -> str:
        return " & ".join(map(escape, cells)) + r" \\"

    lines = [r"% Needs \usepackage{booktabs,longtable}.", r"\begin{longtable}{llrrlrrr}"]
    lines += [rf"\caption{{{escape(caption)}.}} \\", r"\toprule", row(list(shown.columns)), r"\endhead"]
    for _, rows in shown.groupby("experiment", sort=False):
        lines += [r"\midrule", *(row(list(cells)) for cells in rows.itertuples(index=False))]
    return "\n".join([*lines, r"\bottomrule", r"\end{longtable}", ""])
