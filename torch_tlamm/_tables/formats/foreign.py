"""Files that are not read, told by their first bytes, so that a message can name them."""

import re
from pathlib import Path

_START = 4096  # bytes
_KINDS = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    rb"(?i)(\s*%[^\n]*\n)*\s*@relation\b": "an ARFF file, of Weka or OpenML",
    rb"##fileformat=VCF": "a VCF file, which plink2 --make-pgen converts",
    rb"%PDF": "a PDF document",
    rb"SQLite format 3": "an SQLite database",
    rb"ARROW1|FEA1": "a Feather or Arrow file",
    rb"\x93NUMPY": "a NumPy array",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd": "a 7z, RAR or Zstandard archive",
    rb"(?s).{257}ustar": "a tar archive",
    rb'\s*(\[\s*)?\{\s*"[^"]*"\s*:': "a JSON file",
    rb"(?i)\s*<(\?xml|!doctype html|html)": "a web page or XML, as a failed download gives",
}


def refuse_foreign(path: Path) -> None:
    with path.open("rb") as raw:
        start = raw.read(_START)
    for pattern, kind in _KINDS.items():
        if re.match(pattern, start):
            raise ValueError(f"{path} is {kind}. That is not read here, so save its table as xlsx or CSV.")
