"""The rows of outcomes: a file for each kind of joint law."""

from pyomo_dro.formulations.laws.base import AnyLawRows, LawRows
from pyomo_dro.formulations.laws.draws import DrawRows
from pyomo_dro.formulations.laws.moments import MomentRows
from pyomo_dro.formulations.laws.one_number import OneNumberRows
from pyomo_dro.formulations.writer import Writer
from pyomo_dro.vectors.laws.base import AnyLaw, JointLaw
from pyomo_dro.vectors.laws.draws import JointDraws
from pyomo_dro.vectors.laws.moments import JointMoments
from pyomo_dro.vectors.laws.one_number import OneNumber

_KINDS: dict[type, type[LawRows]] = {
    JointMoments: MomentRows,
    JointDraws: DrawRows,
    OneNumber: OneNumberRows,
    AnyLaw: AnyLawRows,
}


def rows_for(law: JointLaw) -> type[LawRows]:
    return _KINDS[type(law)]


def rows_of(law: JointLaw, rows: Writer) -> LawRows:
    return rows_for(law)(law, rows)
