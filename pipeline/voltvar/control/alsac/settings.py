"""AL-SAC's settings."""

from dataclasses import dataclass, field

from d3rlpy.base import LearnableConfig

from voltvar.control.alsac.networks import ACTIVATIONS
from voltvar.errors import InputError


@dataclass()
class ALSACSettings(LearnableConfig):
    r"""Augmented-Lagrangian soft actor-critic (G. Chen, arXiv:2410.15188).

    It maximises the return while the expected discounted cost stays within a budget. Rewards have two
    columns: reward and cost. With :math:`g = E[Q_c(s, \pi(s))] - \text{budget}`, the actor maximises

    .. math::

        E[Q_r - \alpha \log \pi] - \frac{\max(0, \lambda + \delta g)^2 - \lambda^2}{2 \delta}

    and the multipliers follow

    .. math::

        \lambda \leftarrow \max(0, \lambda + \delta g), \qquad
        \alpha \leftarrow \max(0, \alpha + \eta (\bar H - H)).

    :math:`Q_r` is the smaller of two reward critics, and :math:`Q_c` the larger of two cost critics.
    The defaults are the paper's. `docs/al-sac.md` says where these equations correct it.

    The critic ``change`` is for tasks whose constraints are limits on measured signals, and in which no action
    changes a later state, so that :math:`\gamma` drops out. An observation is the features, the previous action, and
    the signals under it. Signals are about 1, as per-unit values are. A reward row is what the move gained, the cost
    that no action avoids, the row's weight, and each signal's change. With :math:`g_i` the predicted excursion of
    signal :math:`i` at the mean action, negative inside its limits, the actor pays

    .. math::

        \sum_i \frac{\max(0, \lambda + \rho g_i)^2}{2 \rho}, \qquad
        \lambda \leftarrow \lambda \exp(\kappa \min(\text{cost} / \text{budget} - 1, 1)).

    Args:
        batch_size: Transitions an update.
        gamma: Discount of both reward and cost. At 0 the target networks are not used.
        actor_hidden_units: Widths of the actor's hidden layers.
        critic_hidden_units: Widths of each critic's hidden layers.
        activation: ``relu`` or ``silu``.
        critic: ``mlp``; ``convex`` for a reward about quadratic and a cost convex in the action; or ``change``.
        convex_units: Squares or hinges in each convex critic, and products in a reward critic of change.
        shortcut: Add a linear path from each network's inputs to its outputs.
        actor_views: For each action, the positions in the observation that its own actor sees, all
            equally many. With ``None``, one actor sees everything. Critics always do.
        actor_input_noise: For each position in the scaled observation, the standard deviation of a noise
            that the actor meets in training. The critics judge its action by the exact observation.
        actor_learning_rate: Adam's step for the actor.
        critic_learning_rate: Adam's step for the critics.
        huber_delta: Error beyond which the critics' loss is linear. With ``None`` it stays squared.
        tau: Share of a critic that enters its target at each soft update.
        update_actor_interval: Critic updates for each update of multipliers, actor and targets.
        cost_budget: Bound on the expected discounted cost, before ``cost_scale``.
        reward_scale: Factor on the rewards. It replaces d3rlpy's reward scalers, which mix the columns.
        cost_scale: Factor on the costs and the budget. λ is in scaled reward per scaled cost.
        initial_lambda: λ at the start.
        lambda_step: δ, both λ's step and the weight of the quadratic term.
        augmented: With ``False`` the penalty is the plain λ g.
        initial_alpha: α at the start.
        alpha_step: η.
        log_alpha: Take α's steps in log α, which suits an α of unknown size.
        target_entropy: :math:`\bar H`. With ``None``, minus the number of actions.
        bfloat16: Compute the hidden layers in bfloat16. With ``None``, where that is faster: on a CPU that
            has it, with no hidden layer narrower than 256. ``change`` always learns in float32.
        actor_noise_share: A factor on ``actor_input_noise``.
        signal_limits: The lowest and the highest value of each signal. This and the rest are for ``change`` alone.
        signal_reach: About how far a whole action moves a signal.
        idle_action: Where the actor starts. With ``None``, at 0.
        penalty_weight: ρ.
        log_lambda_step: κ. With 0 and without ``augmented``, λ is a fixed penalty.
        max_price: A ceiling on λ and on λ + ρg, which keeps hopeless states from taking over.
        actor_start: Updates in which the critics learn alone.
        update_critic_interval: From then on, updates of the actor for each one of the critics.
        held_moments: Shares of the way to the next step. With them, ``cost_budget`` is the share of those moments
            at which some signal may be out of limits while the action is held. A reward row then goes on with how far
            each signal drifts by the next step.
        action_ranges: Whether a reward row ends with the lowest and the highest action that has an effect.
    """

    batch_size: int = 256
    gamma: float = 0.995
    actor_hidden_units: list[int] = field(default_factory=lambda: [256, 256])
    critic_hidden_units: list[int] = field(default_factory=lambda: [256, 256])
    activation: str = "relu"
    critic: str = "mlp"
    convex_units: int = 32
    shortcut: bool = False
    actor_views: list[list[int]] | None = None
    actor_input_noise: list[float] | None = None
    actor_learning_rate: float = 5e-4
    critic_learning_rate: float = 5e-4
    huber_delta: float | None = None
    tau: float = 0.005
    update_actor_interval: int = 1
    cost_budget: float = 0.0
    reward_scale: float = 1.0
    cost_scale: float = 1.0
    initial_lambda: float = 0.0
    lambda_step: float = 1e-5
    augmented: bool = True
    initial_alpha: float = 0.0
    alpha_step: float = 1e-5
    log_alpha: bool = False
    target_entropy: float | None = None
    bfloat16: bool | None = None
    actor_noise_share: float = 1.0
    signal_limits: list[list[float]] | None = None
    signal_reach: float = 0.1
    idle_action: list[float] | None = None
    penalty_weight: float = 30.0
    log_lambda_step: float = 0.002
    max_price: float = 30.0
    actor_start: int = 300
    update_critic_interval: int = 1
    held_moments: list[float] | None = None
    action_ranges: bool = False

    def __post_init__(self) -> None:
        rules = {
            "gamma must lie in [0, 1]": 0 <= self.gamma <= 1,
            "tau must lie in (0, 1]": 0 < self.tau <= 1,
            f"activation must be one of {sorted(ACTIVATIONS)}": self.activation in ACTIVATIONS,
            "critic must be 'mlp', 'convex' or 'change'": self.critic in ("mlp", "convex", "change"),
            "the critic 'change' and signal_limits go together": (self.critic == "change") == bool(self.signal_limits),
            "the update intervals must be at least 1": min(self.update_actor_interval, self.update_critic_interval) > 0,
            "penalty_weight, max_price and signal_reach must be positive": (
                min(self.penalty_weight, self.max_price, self.signal_reach) > 0
            ),
            "lambda_step must be positive": self.lambda_step > 0,
            "reward_scale and cost_scale must be positive": min(self.reward_scale, self.cost_scale) > 0,
            "the multipliers cannot start below 0": min(self.initial_lambda, self.initial_alpha) >= 0,
            "log_alpha needs a positive initial_alpha": self.initial_alpha > 0 or not self.log_alpha,
            "use reward_scale and cost_scale in place of a reward_scaler": self.reward_scaler is None,
            "actor_views must be equally long": len({len(view) for view in self.actor_views or []}) <= 1,
        }
        if broken := [rule for rule, holds in rules.items() if not holds]:
            raise InputError(f"ALSACConfig: {'; '.join(broken)}.")
