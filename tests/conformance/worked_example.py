"""The precision model of docs/new-precision-model.md, taken from that page."""

import ast
import re
from pathlib import Path

_PAGE = Path(__file__).parents[2] / "docs" / "new-precision-model.md"
_code = ast.parse(re.search(r"```python\n(.*?)```", _PAGE.read_text("utf-8"), re.DOTALL)[1])
_code.body = [n for n in _code.body if isinstance(n, ast.Import | ast.ImportFrom | ast.ClassDef)]
exec(compile(_code, _PAGE, "exec"), globals())
WorkedExample = globals()[_code.body[-1].name]
