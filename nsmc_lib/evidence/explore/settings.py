"""The settings of the search. docs/method.md describes the stages that they belong to.

None can bias Z. `make bench ARGS=calibration` shows what a change does to the error. A checkpoint
of format 1 replays the calls of `FORMAT_1`, so if you change a default, pin its old value there.
`Size(base, slope)` stands for base + slope * d, where d is the number of parameters.
"""

from typing import Any, NamedTuple, Self

from nsmc_lib.samplers.sizes import Size


class Named(tuple):
    """A tuple whose fields are named by keywords. It unpacks in the order that they are given."""

    def __new__(cls, unpickled: tuple = (), /, **fields: Any) -> Self:
        vars(self := super().__new__(cls, unpickled or fields.values())).update(fields)
        return self

    def __getattr__(self, name: str) -> Any:  # lets mypy accept the fields
        raise AttributeError(name)


class Shares(NamedTuple):
    """Each stage's share of the budget. The final runs get whatever is left."""

    survey: float = 0.01
    survey_on_a_floor: float = 0.3
    modes: float = 0.12
    one_mode: float = 0.25  # `modes` may rise to this, to pay for one climb and its Hessian
    first_pilot: float = 0.2
    fresh_pilot: float = 0.1
    fitting_round: float = 0.025
    # The shares spent at which the first pilot stops scouting, it gives up, and exploring ends.
    end_of_scouting: float = 0.5
    end_of_first_pilot: float = 0.6
    end: float = 0.75


class Limits(NamedTuple):
    """The stages' largest sizes, which are most of the cost when there is no budget."""

    survey_draws: int = 2000
    mode_calls: Size = Size(8000, 4000)
    round_calls: Size = Size(3000, 60)  # evaluated at d^2, the size of a covariance
    chains: Named = Named(usual=Size(400, 50), usual_most=1000, least=Size(0, 20))  # in a pilot
    pilots: int = 5  # each is one more chance to meet a missed mode
    # With a budget and no target error, `mode_calls`, `round_calls` and `chains` grow this much.
    budget_multiple: int = 8


class Floors(NamedTuple):
    """A floor is a value of the likelihood, such as zero, that much of the prior shares."""

    least_share: float = 0.25  # of the survey's draws. Lower would chase small plateaus.
    # Draws wanted above the floor: the larger of these. More give the pilot a better shape.
    hits: Named = Named(fewest=30, by_dimension=Size(0, 3))
    most_tries: int = 2_000_000
    most_tries_on_top: int = 20_000  # if the floor is the highest value seen, so probably the top


class Modes(NamedTuple):
    """The search for modes. The defaults suit a search from the prior alone."""

    first_climbs: int = 8  # at most, from the survey's best draws: see `climbing_share`
    most_waves: int = 12  # batches of lines. Each aims away from the modes found so far.
    least_wave_calls: Size = Size(1, 0)  # more makes fewer waves, each able to pay for a climb
    most_lines: Size = Size(0, 80)  # in a wave
    wave_overhead: float = 1.5  # a wave's calls over those of its lines: the rest is for climbs
    climbs_a_wave: int = 32
    last_climbs: int = 0  # at most, paid for by the calls that the waves leave
    probes: Named = Named(share=0.25, most=Size(0, 200))  # of the allowance, and added to it
    probe_radii: Named = Named(least=6.0, most=14.0)  # in the peak's widths
    climbs_from_probes: int = 2
    axis_share: float = 0.0  # the share of the lines that run along an axis of a known peak
    candidates_a_line: int = 20  # free draws from the prior, of which the furthest are used
    valley: float = 0.5  # the fall in log density that marks a valley. Less makes more climbs.
    most_peaks: int = 100  # beyond which the mixture could not hold them all
    climb_steps: Named = Named(fewest=5, most=Size(40, 6))  # with fewer, no climb starts
    climbing_share: float = 0.5  # of the allowance left, so that later waves get some
    negligible: Size = Size(20, 3)  # a mode this far below the best is not worth a Hessian
    # A Hessian may overrun the allowance by this share of all the calls left. At 0, its cost is
    # held back from the climbs instead.
    hessian_overrun: float = 0.0
    # Whether a climb's end is merged with a known peak if no valley divides them. That saves a
    # Hessian, but on a curved ridge the extra peaks make a better first proposal.
    joins_peaks: bool = False
    spike_height: Size = Size(5, 1)  # a climb that ends this far above a peak is never merged


class LonePeak(NamedTuple):
    """One peak needs few calls for its evidence. So a small budget looks for another instead."""

    below_budget: Size = Size(4000, 2000)
    least_efficiency: float = 0.1  # of the proposal, to show that the peak is a simple one
    second_search: Named = Named(of_budget=0.15, of_calls_left=0.5)  # the lesser
    proposal_share: float = 0.85  # for Laplace's approximation, which beats so small a pilot
    fitting_round: float = 0.04  # of the budget


class Pilots(NamedTuple):
    """The runs of ANS-SMC. A *level* is one unit of log prior mass."""

    fewest_chains: Named = Named(fixed=30, by_dimension=Size(0, 4))  # survivors must span d
    smallest_budget: int = 30  # times the fewest chains: enough for a few levels
    # Shares of Z still ahead. They mark where a pilot is, relative to the bulk of the posterior.
    before_bulk: float = 0.5
    past_bulk: float = 1e-3
    scouted: float = 1e-10  # each factor of ten costs 2.3 levels, and finds a better hidden spike
    last_level: float = 1e-2  # ends the final runs' schedule. Their last shell covers the rest.
    # With a peak, the guess at the number of levels is its information, capped, plus a margin in
    # SDs of log L and in levels. Too high a guess makes a pilot small, and too low a one overruns.
    levels_without_peak: Size = Size(15, 3)
    most_information: Size = Size(30, 10)
    margin_for_bulk: Named = Named(deviations=3, levels=5)
    extra_levels: int = 3  # for a fresh pilot, beyond the first one's schedule
    first_chain_cost: int = 4  # a guess at the calls per chain per level, until it is measured
    floor_draws: Named = Named(of_allowance=1 / 3, most=100_000)  # limits on the first draws
    overrun: Named = Named(of_allowance=0.5, of_calls_left=0.25)  # a fresh pilot's: the lesser
    reserve: float = 1 / 8  # an overspent pilot plans as if this share of its allowance were left
    levels_to_go: Named = Named(share_of_done=0.25, plus=4)  # the fewest to plan for
    spare_levels: Named = Named(to_pass_bulk=2, to_scout=4, while_scouting=10)
    scouting_steps: float = 0.25  # of the usual number, since scouting needs no precision
    # After times_guess * the guessed levels + plus_levels, cut the chains to times_fewest * the
    # fewest: when `late`, no more modes will be lost, and when `endless`, the run may never end.
    late: Named = Named(times_guess=2, plus_levels=30, times_fewest=10)
    endless: Named = Named(times_guess=4, plus_levels=200, times_fewest=2)
    points_kept: int = 8000  # more describe small modes better, and slow the fitting
    # A fresh pilot is the last if a smaller share of its posterior lies beyond the cap.
    covered: Named = Named(share=0.005, of_target_error=1 / 20)
    corrects_drift: bool = True  # see `Pilot.points_given`

    def fewest(self, d: int) -> int:
        return max(self.fewest_chains.fixed, self.fewest_chains.by_dimension.at(d))


class Moves(NamedTuple):
    """A pilot's MCMC, tuned by its squared jumps. An independent draw would jump 1."""

    steps: Named = Named(fewest=3, most=Size(16, 2))  # at a level
    total_jump: float = 1.6  # of a level's steps. More mixes better, and pays for fewer chains.
    least_accepted: float = 0.12  # rare long jumps can score well, yet move few particles
    probes: Named = Named(share=0.25, fewest=16, most=100)  # chains that try a proposal
    tuning_steps: float = 0.75  # the cost of those probes at each level, in steps per chain
    # The walk's scale. Each level tries the last level's, times and divided by `factor`.
    scales: Named = Named(first=1.5, factor=1.3, largest=10.0)
    most_trials: int = 12  # of ever smaller scales, in search of any acceptance
    draw_worth: float = 0.5  # draws cross modes, so use them at this share of the walk's jump


class Fitting(NamedTuple):
    """The proposal. Its *efficiency* is its draws' effective sample size, over their number."""

    peak_share: float = 0.4  # in the first mixture, against the pilot's clusters
    first_prior_shares: Named = Named(after_pilot=0.1, after_start=0.02)  # of the draws
    prior_shares: Named = Named(least=0.02, most=0.9)  # every weight stays below L / least
    plain_rounds: int = 2  # before the first walks, which need a proposal that covers the bulk
    largest_round: float = 1 / 16  # of the calls left
    rounds_pooled: int = 3  # more steady the fit, but make it slower to adapt
    em_steps: int = 3  # more would fit the same noisy weights more closely
    most_points: Size = Size(8000, 20)  # evaluated at d^2. More cost time, but no calls.
    good_efficiency: float = 0.5  # above this, nothing is split and only new draws are fitted
    found_efficiency: float = 0.25  # above it the bulk is found, even if no pilot reached it
    # At an efficiency of zero, the pilots' points count as this share of the draws. More keeps
    # alive the modes that the draws miss, and fits the rest less closely.
    pilot_trust: float = 0.3
    share_power: float = 0.7  # shares are raised to this power, which favours small modes
    most_to_split: int = 96  # components. More follow a curve better, and slow every density.
    new_shares: Named = Named(least=0.1, most=0.5)  # for the components added at missed mass
    local_gaussians: Size = Size(0, 2)  # the most, at each addition of missed mass


class Walks(NamedTuple):
    """The tail walks. A round's *gain* is the share of Z that it brings under the cap."""

    most_rounds: int = 16  # on a long, curved ridge each one gains a little more
    shares: Named = Named(walks=2 / 3, local_gaussians=1 / 4, draws=1 / 3)  # of a round's calls
    log_weight_sought: float = 4.0  # beyond the cap. Larger goes further out, to less mass.
    steps: Named = Named(most=Size(30, 24), times_root_of_calls=3)  # the lesser
    continued: float = 0.75  # the share of the walks that continue from the last round's
    reflection_period: int = 8  # in steps. Most reflections are rejected, so more slow the walk.
    small_gain: Named = Named(share=0.002, of_target_error=1 / 20)
    # Two small gains end the walks. So does a negligible one after a modest one, both in multiples
    # of a small gain. That saves a round on easy models.
    early_end: Named = Named(negligible=1 / 20, modest=10)
    # Predicted gain of more walks: `share` times the sum of the last `rounds` gains, each capped.
    to_come: Named = Named(share=0.1, rounds=8, cap=0.25)


class Starts(NamedTuple):
    """Exploring from draws, a best fit or an earlier estimate."""

    smallest_budget: int = 100  # fewer draws could not show their own error
    needed: Size = Size(200, 100)  # by the estimate itself. Only calls beyond these are *spare*.
    fewest_draws: Size = Size(10, 3)  # fewer distinct rows are points to climb from
    rows_tried: int = 8  # to find the best of them, and to find burn-in
    # The posterior lies within this of its highest log density. Less would cut the tails off good
    # draws, and more would keep burn-in.
    depth: Size = Size(10, 1)
    place_in_group: float = 0.8  # which draw to try, from the group's densest (0) to its least (1)
    burn_in_share: float = 0.15  # of the budget, after which the draws are taken as they are
    atom: int = 10  # a value that is this many times commoner than any other is no real draw
    coarse: float = 0.1  # rounding to a finer grid, in standard deviations, does no harm
    hole_height: float = 2.0  # above the cap, in log weight. See `from_start._cover_holes`.
    hole_share: float = 0.15  # of the spare calls, for local Gaussians at holes
    climbing: float = 0.35  # of the budget, to climb from a few points
    climb_among_draws: float = 0.08  # of the spare calls, in case a spike is among them
    # If no pilot is affordable: the search's share of the spare calls, then a round of fitting and
    # the end of fitting, as shares of the budget.
    modes: float = 0.25
    fitting_round: float = 0.06
    end: float = 0.55
    # A smaller round adds more noise to a covariance than it removes. So the start's own fit is
    # kept, unless its efficiency is below `least_efficiency`.
    useful_round: Named = Named(times_d_squared=5, least_efficiency=0.02)
    # An extension with a budget below this share of the earlier final draws has no spare calls.
    # So small a search would find nothing new, and so small a refit would spoil the proposal.
    least_extension: float = 0.3
    new_pilot: int = 5  # extending one peak gets a pilot only at this times the old budget


class Planning(NamedTuple):
    """How the final runs are planned."""

    expected_draws: float = 1 / 4  # of a budget: this sets the cap until they are planned
    fewest_draws: int = 20_000  # for a target error. Fewer would lower the cap.
    variance_margin: int = 4  # each part has half of the variance, known only to a factor of two
    least_efficiency: float = 0.005  # a lower one is too uncertain to plan with
    poor_fit: Named = Named(below_efficiency=0.2, draws_per_call_spent=1 / 6)
    # NS-SMC's share of the calls is twice what the proposal seems to miss, within these bounds. It
    # gets `least` even when it seems to add nothing, since it is the check on the proposal.
    nested_shares: Named = Named(least=0.25, most=0.8)
    cost_margin: float = 0.8  # of that share is planned for, since a chain's cost is a guess
    draws_reserved: Named = Named(of_draws=1 / 2, of_calls=1 / 8)  # kept back from NS-SMC
    runs: Named = Named(fewest=4, most=32)  # more show their spread, but each is more skewed
    chains: Named = Named(fewest=4, usual=16, most=2000)  # in a run
    run_variance: float = 0.5  # of a run's log Z, beyond which Z is too skewed to show its spread
    check: Named = Named(calls=1e6, fewest_chains=80)  # NS-SMC's size as a check, given a target
    # In target errors: the most of Z that one chain may carry, and that the check alone may cover.
    of_target: Named = Named(one_chain=1 / 4, left_to_check=1 / 5)
    trial_runs: Named = Named(number=16, most_of_chains=1 / 4)  # to measure the variance


class Breadth(NamedTuple):
    """When a search counts as wide enough. Lower bars let more missed modes pass in silence."""

    # A *plain* peak is the only one found. It needs only this efficiency, at most `stray_climbs`
    # of the climbs to have ended elsewhere, and `traced` draws from the prior that led to it.
    plain_efficiency: float = 0.2
    stray_climbs: float = 0.25
    traced: Size = Size(10, 1)
    # Any other posterior needs d + 2 times the largest of these budgets.
    budgets: Named = Named(least=2000, per_level=250, per_peak=500)
    scouted: float = 1e-6  # if scouting stops with more of Z ahead, a spike is not ruled out


class Settings(NamedTuple):
    shares: Shares = Shares()
    limits: Limits = Limits()
    floors: Floors = Floors()
    modes: Modes = Modes()
    # Once the posterior is known, by a start or a pilot, every call can go to finding another mode.
    further_modes: Modes = Modes(
        least_wave_calls=Size(600, 300),
        wave_overhead=2.2,
        last_climbs=400,
        axis_share=0.35,
        hessian_overrun=1 / 3,
        joins_peaks=True,
    )
    roughness_points: int = 3  # at twelve calls each. An odd number, since the majority decides.
    # Normal scores are dropped if a Gaussian fits tighter without them by `least_gain` in log
    # volume. Less restarts more pilots, and more leaves thin ridges curved.
    ridge: Named = Named(least_gain=Size(3, 0.25), fewest_points=Size(10, 2))
    merges_peaks: bool = True  # after the first pilot, so that a curved ridge counts as one
    lone_peak: LonePeak = LonePeak()
    pilots: Pilots = Pilots()
    moves: Moves = Moves()
    fitting: Fitting = Fitting()
    walks: Walks = Walks()
    start: Starts = Starts()
    planning: Planning = Planning()
    breadth: Breadth = Breadth()


DEFAULTS = Settings()
# With these, the search asks for just the points that a checkpoint of format 1 holds values for.
FORMAT_1 = Settings(
    shares=Shares(one_mode=0),
    modes=Modes(probes=Named(share=0, most=Size(0, 0))),
    roughness_points=0,
    merges_peaks=False,
    lone_peak=LonePeak(below_budget=Size(0, 0)),
)
