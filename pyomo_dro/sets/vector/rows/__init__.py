"""The rows of outcomes: a file for each kind of joint law."""

from pyomo_dro.reformulation.writer import Writer
from pyomo_dro.sets.vector.kinds.base import AnyLaw, JointLaw
from pyomo_dro.sets.vector.kinds.moments import JointMoments
from pyomo_dro.sets.vector.kinds.one_number import OneNumber
from pyomo_dro.sets.vector.kinds.wasserstein import JointDraws
from pyomo_dro.sets.vector.rows.base import AnyLawRows, LawRows
from pyomo_dro.sets.vector.rows.draws import DrawRows
from pyomo_dro.sets.vector.rows.moments import MomentRows
from pyomo_dro.sets.vector.rows.one_number import OneNumberRows

_KINDS: dict[type, type[LawRows]] = {
    JointMoments: MomentRows,
    JointDraws: DrawRows,
    OneNumber: OneNumberRows,
    AnyLaw: AnyLawRows,
}


def rows_for(law: JointLaw) -> type[LawRows]:
    return _KINDS[type(law)]


def rows_of(law: JointLaw, writer: Writer) -> LawRows:
    return rows_for(law)(law, writer)
