"""Formula text that comes after the model, as the argument of a question about it."""

from stmediation.formula.names import Names
from stmediation.formula.syntax import ALIAS, aliases, role_columns


class Expression:
    """Some text as `code`, in which columns appear as aliases, whose `names` are kept here."""

    def __init__(self, text: str, names: Names) -> None:
        self.code = names.encode(text)
        self.scope = names.scope
        self.names = {alias: names.column(alias) for alias in aliases(self.code)}

    def new_alias(self, code: str) -> str:
        """Return an alias for a part of the code, which is then named as that part is written."""
        alias = f"_v{1 + max(int(each[2:-1]) for each in self.names)}_"
        self.names[alias] = self.decode(code)
        return alias

    def decode(self, code: str) -> str:
        """Return the code with the columns' names in place of their aliases."""
        return ALIAS.sub(lambda alias: self.names[alias[0]], code)

    def columns_in(self, code: str) -> list[str]:
        """Return the names of the columns that a part of it uses, unless it only lags them."""
        return [self.names[alias] for alias in role_columns(code, lags=False)]
