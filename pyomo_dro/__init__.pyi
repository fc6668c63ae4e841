from .certificates import Certificate as Certificate
from .errors import DROError as DROError
from .errors import EmptySetError as EmptySetError
from .errors import InputError as InputError
from .errors import NoSolutionError as NoSolutionError
from .errors import SolverError as SolverError
from .modeling.components.constraint import DROConstraint as DROConstraint
from .modeling.components.decision_rule import DecisionRule as DecisionRule
from .modeling.components.indicator import DROIndicatorConstraint as DROIndicatorConstraint
from .modeling.components.objective import DROObjective as DROObjective
from .modeling.components.shortage import DROShortageConstraint as DROShortageConstraint
from .modeling.language.measures import cvar as cvar
from .modeling.language.measures import expectation as expectation
from .modeling.language.measures import probability as probability
from .modeling.language.piecewise import maximum as maximum
from .modeling.language.piecewise import minimum as minimum
from .sets.scalar.ambiguity.envelope import Envelope as Envelope
from .sets.scalar.ambiguity.sets import AmbiguitySet as AmbiguitySet
from .sets.vector.outcome import Outcome as Outcome
from .sets.vector.random_vector import RandomVector as RandomVector
from .sets.vector.support import Support as Support
from .solving.result import Result as Result
from .solving.result import Status as Status
from .solving.search import solve as solve
from .validation.backtesting import backtest as backtest
from .validation.radius import choose_radius as choose_radius

__version__: str
