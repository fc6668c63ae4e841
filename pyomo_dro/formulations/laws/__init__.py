"""The rows of outcomes: a file for each kind of joint law."""

from pyomo_dro.formulations.laws.base import LawRows
from pyomo_dro.formulations.laws.draws import DrawRows
from pyomo_dro.formulations.laws.moments import MomentRows
from pyomo_dro.formulations.writer import Writer
from pyomo_dro.vectors.joint import JointDraws, JointLaw, JointMoments

_KINDS: dict[type, type[LawRows]] = {JointMoments: MomentRows, JointDraws: DrawRows}


def rows_for(law: JointLaw) -> type[LawRows]:
    return _KINDS[type(law)]


def rows_of(law: JointLaw, rows: Writer) -> LawRows:
    return rows_for(law)(law, rows)
