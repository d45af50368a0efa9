"""The settings of the search. docs/method.md describes the stages that they belong to.

None can bias Z. `make bench ARGS=calibration` shows what a change does to the error. A checkpoint
of format 1 replays the calls of `FORMAT_1`, so if you change a default, pin its old value there.
"""

from typing import Any, NamedTuple


class Size(NamedTuple):
    """A number that grows with d, the number of parameters."""

    base: float
    slope: float

    def at(self, d: int) -> Any:
        return self.base + self.slope * d


class Shares(NamedTuple):
    """Of the budget. What a stage gets, the final runs lose."""

    survey: float = 0.01
    survey_on_a_floor: float = 0.3
    modes: float = 0.12
    one_mode: float = 0.25  # the most, where that share would not pay for one climb and its Hessian
    first_pilot: float = 0.2
    fresh_pilot: float = 0.1
    fitting_round: float = 0.025
    # By these points of the budget, the first pilot gives up scouting, it gives up altogether,
    # and exploring ends.
    end_of_scouting: float = 0.5
    end_of_first_pilot: float = 0.6
    end: float = 0.75


class Limits(NamedTuple):
    """The stages' largest sizes, which are most of the cost when there is no budget."""

    survey_draws: int = 2000
    mode_calls: Size = Size(8000, 4000)
    round_calls: Size = Size(3000, 60)  # at d squared, the size of a covariance
    # A pilot's chains are the lesser of the first two, but at least the third.
    chains: tuple[Size, int, Size] = Size(400, 50), 1000, Size(0, 20)
    pilots: int = 5  # each is one more chance to meet a missed mode
    # With only a budget to meet, all but the first and last are this many times larger.
    budget_multiple: int = 8


class Floors(NamedTuple):
    """A floor is a value of the likelihood, such as zero, that much of the prior shares."""

    least_share: float = 0.25  # of the survey's draws. Lower would chase small plateaus.
    # Draws wanted above it: the larger of these. More give the pilot a better shape.
    hits: tuple[int, Size] = 30, Size(0, 3)
    most_tries: int = 2_000_000
    most_tries_on_top: int = 20_000  # if it is the highest value seen, and so probably the top


class Modes(NamedTuple):
    """The search for modes. The defaults suit a search from the prior alone."""

    first_climbs: int = 8  # at most, from the survey's best draws: see `climbing_share`
    most_waves: int = 12  # of lines. Each aims away from all that the earlier ones found.
    least_wave_calls: Size = Size(1, 0)  # more makes fewer waves, each able to pay for a climb
    most_lines: Size = Size(0, 80)  # in a wave
    wave_overhead: float = 1.5  # a wave's calls over those of its lines: the rest is for climbs
    climbs_a_wave: int = 32
    last_climbs: int = 0  # with the calls that the waves have left
    probes: tuple[float, Size] = 0.25, Size(0, 200)  # the lesser, on top of the allowance
    probe_radii: tuple[float, float] = 6.0, 14.0  # in the peak's widths
    climbs_from_probes: int = 2
    axis_share: float = 0.0  # of the lines, which run along an axis of a known peak
    candidates_a_line: int = 20  # free draws from the prior, of which the furthest are used
    valley: float = 0.5  # the fall in log density that counts as one. Less makes more climbs.
    most_peaks: int = 100  # beyond which the mixture could not hold them all
    climb_steps: tuple[int, Size] = 5, Size(40, 6)  # the fewest worth starting, and the most
    climbing_share: float = 0.5  # of the allowance left, so that later waves get some
    negligible: Size = Size(20, 3)  # a mode this far below the best is not worth a Hessian
    # A Hessian may overrun the allowance by this share of all the calls left. At 0, its cost is
    # held back from the climbs instead.
    hessian_overrun: float = 0.0
    # Whether a climb's end joins a known peak that no valley divides it from. That saves a
    # Hessian, but on a curved ridge the extra peaks make a better first proposal.
    joins_peaks: bool = False
    spike_height: Size = Size(5, 1)  # an end this far above a peak never joins it


class LonePeak(NamedTuple):
    """One peak needs few calls for its evidence. So a small budget looks for another instead."""

    below_budget: Size = Size(4000, 2000)
    least_efficiency: float = 0.1  # of the proposal, to show that the peak is a simple one
    second_search: tuple[float, float] = 0.15, 0.5  # shares of the budget, and of the calls left
    proposal_share: float = 0.85  # for Laplace's approximation, which beats so small a pilot
    fitting_round: float = 0.04  # of the budget


class Pilots(NamedTuple):
    """The runs of ANS-SMC. A *level* is one unit of log prior mass."""

    fewest_chains: tuple[int, Size] = 30, Size(0, 4)  # the larger, so that survivors span the space
    smallest_budget: int = 30  # times those chains: enough for a few levels
    # The pilot is before the bulk of the posterior, or past it, by the share of Z that lies ahead.
    before_bulk: float = 0.5
    past_bulk: float = 1e-3
    scouted: float = 1e-10  # each factor of ten costs 2.3 levels, and finds a better hidden spike
    last_level: float = 1e-2  # of the final runs, whose last shell takes in whatever is left
    # The levels are guessed as the first without a peak. With one, they are its information, up to
    # the second, and so many standard deviations of log L and so many levels more. Too high a guess
    # makes a pilot needlessly small, and too low a one makes it overrun.
    levels_without_peak: Size = Size(15, 3)
    most_information: Size = Size(30, 10)
    margin_for_bulk: tuple[int, int] = 3, 5
    extra_levels: int = 3  # for a fresh pilot, beyond the first one's schedule
    first_chain_cost: int = 4  # a guess at a chain's calls a level, until a level has shown it
    floor_draws: tuple[float, int] = 1 / 3, 100_000  # the most: of the allowance, and in all
    overrun: tuple[float, float] = 0.5, 0.25  # of a fresh pilot's allowance, and of the calls left
    reserve: float = 1 / 8  # of its allowance, with which an overspent pilot still plans
    levels_to_go: tuple[float, int] = 0.25, 4  # at least: a share of those done, and so many more
    spare_levels: tuple[int, int, int] = 2, 4, 10  # to pass the bulk, to scout, and while scouting
    scouting_steps: float = 0.25  # of the usual number, since scouting needs no precision
    # Beyond a multiple of the guessed levels plus a number, the chains are cut to a multiple of the
    # fewest: first since no more modes will be lost, then since the run will probably never end.
    late: tuple[int, int, int] = 2, 30, 10
    endless: tuple[int, int, int] = 4, 200, 2
    points_kept: int = 8000  # more describe small modes better, and slow the fitting
    # A fresh pilot with less of its posterior beyond the cap is the last. The second is a share of
    # the target error, if there is one.
    covered: tuple[float, float] = 0.005, 1 / 20
    corrects_drift: bool = True  # see `Pilot.points_given`

    def fewest(self, d: int) -> int:
        return max(self.fewest_chains[0], self.fewest_chains[1].at(d))


class Moves(NamedTuple):
    """A pilot's MCMC, tuned by its squared jumps. An independent draw would jump 1."""

    steps: tuple[int, Size] = 3, Size(16, 2)  # the fewest and the most, at a level
    total_jump: float = 1.6  # of a level's steps. More mixes better, and pays for fewer chains.
    least_accepted: float = 0.12  # rare long jumps can score well, yet move few particles
    probes: tuple[float, int, int] = 0.25, 16, 100  # chains that try a proposal: a share, bounded
    tuning_steps: float = 0.75  # what that costs a level, in steps of each chain
    # The walk's first scale, the factor either side of the last level's that is tried, the limit.
    scales: tuple[float, float, float] = 1.5, 1.3, 10.0
    most_trials: int = 12  # of ever smaller scales, in search of any acceptance
    draw_worth: float = 0.5  # draws cross modes, so they join in if they jump this share as far


class Fitting(NamedTuple):
    """The proposal. Its *efficiency* is its draws' effective sample size, over their number."""

    peak_share: float = 0.4  # in the first mixture, against the pilot's clusters
    first_prior_shares: tuple[float, float] = 0.1, 0.02  # of the draws: after a pilot, or a start
    prior_shares: tuple[float, float] = 0.02, 0.9  # the lower keeps every weight below L / 0.02
    plain_rounds: int = 2  # before the first walks, which need a proposal that covers the bulk
    largest_round: float = 1 / 16  # of the calls left
    rounds_pooled: int = 3  # more steady the fit, and hold it back longer
    em_steps: int = 3  # more would fit the same noisy weights more closely
    most_points: Size = Size(8000, 20)  # at d squared. More cost time, but no calls.
    good_efficiency: float = 0.5  # above it nothing is split, and only its own draws are fitted
    found_efficiency: float = 0.25  # above it the bulk is found, even if no pilot reached it
    # At an efficiency of zero, the pilots' points count as this share of the draws. More keeps
    # alive the modes that the draws miss, and fits the rest less closely.
    pilot_trust: float = 0.3
    share_power: float = 0.7  # shares are raised to it, so that a small mode gets more than its due
    most_to_split: int = 96  # components. More follow a curve better, and slow every density.
    new_shares: tuple[float, float] = 0.1, 0.5  # for missed mass: enough to be weighed, never all
    local_gaussians: Size = Size(0, 2)  # the most, at each addition of missed mass


class Walks(NamedTuple):
    """The tail walks. A round *gains* the share of Z that it brings under the cap."""

    most_rounds: int = 16  # on a long, curved ridge each one gains a little more
    shares: tuple[float, float, float] = 2 / 3, 1 / 4, 1 / 3  # walks, local Gaussians, new draws
    log_weight_sought: float = 4.0  # beyond the cap. Larger goes further out, to less mass.
    steps: tuple[Size, int] = Size(30, 24), 3  # the lesser: the second times the root of the calls
    continued: float = 0.75  # the share that go on from the last round's walks
    reflection_period: int = 8  # in steps. Most reflections are rejected, so more slow the walk.
    small_gain: tuple[float, float] = 0.002, 1 / 20  # the second is a share of any target error
    # Two small gains end the walks. So does one below the first multiple of small, after one below
    # the second, which saves a round on easy models.
    early_end: tuple[float, int] = 1 / 20, 10
    # More walks would gain this share of what so many last rounds did, none counting for over that.
    to_come: tuple[float, int, float] = 0.1, 8, 0.25


class Starts(NamedTuple):
    """Exploring from draws, a best fit or an earlier estimate."""

    smallest_budget: int = 100  # fewer draws could not show their own error
    needed: Size = Size(200, 100)  # by the estimate itself. Only calls beyond these are *spare*.
    fewest_draws: Size = Size(10, 3)  # fewer distinct rows are points to climb from
    rows_tried: int = 8  # to find the best of them, and to find burn-in
    # The posterior lies within this of its highest log density. Less would cut the tails off good
    # draws, and more would keep burn-in.
    depth: Size = Size(10, 1)
    place_in_group: float = 0.8  # of the draw that is tried, from the group's densest to its least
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
    # A round below this times d squared adds more noise to a covariance than it takes out. The
    # start's own fit is then kept, unless its efficiency is below the second.
    useful_round: tuple[int, float] = 5, 0.02
    # An extension spares nothing below this share of the earlier final draws. A search so small
    # would find nothing new, and a refit to so few draws would spoil the proposal.
    least_extension: float = 0.3
    new_pilot: int = 5  # an extension of one peak gets one only at this multiple of the old budget


class Planning(NamedTuple):
    """How the final runs are planned."""

    expected_draws: float = 1 / 4  # of a budget: this sets the cap until they are planned
    fewest_draws: int = 20_000  # for a target error. Fewer would lower the cap.
    variance_margin: int = 4  # each part has half of the variance, known only to a factor of two
    least_efficiency: float = 0.005  # a lower one is too uncertain to plan with
    poor_fit: tuple[float, float] = 0.2, 1 / 6  # below this efficiency, that share of the calls
    # NS-SMC's share of the calls is twice what the proposal seems to miss, within these bounds. It
    # keeps the lower one even when it seems idle, since it is the check on the proposal.
    nested_shares: tuple[float, float] = 0.25, 0.8
    cost_margin: float = 0.8  # of that share is planned for, since a chain's cost is a guess
    draws_reserved: tuple[float, float] = 1 / 2, 1 / 8  # from NS-SMC: of the draws, or the calls
    runs: tuple[int, int] = 4, 32  # more measure their spread better, but each is more skewed
    chains: tuple[int, int, int] = 4, 16, 2000  # in a run: the fewest, the usual, and the most
    run_variance: float = 0.5  # of a run's log Z, beyond which Z is too skewed to show its spread
    check: tuple[float, int] = 1e6, 80  # for a target error: its most calls, and its fewest chains
    # As shares of the target error: what one chain may carry, and what the check alone may cover.
    of_target: tuple[float, float] = 1 / 4, 1 / 5
    trial_runs: tuple[int, float] = 16, 1 / 4  # measure the variance, if under that share of chains


class Breadth(NamedTuple):
    """When a search counts as wide enough. Lower bars let more missed modes pass in silence."""

    # A *plain* peak, the only one found, needs just this efficiency, no more than this share of
    # climbs that ended elsewhere, and so many draws from the prior traced to it.
    plain_efficiency: float = 0.2
    stray_climbs: float = 0.25
    traced: Size = Size(10, 1)
    # Any other posterior needs, for each of d + 2, the largest of these budgets: the first, the
    # second for each level, and the third for each peak.
    budgets: tuple[int, int, int] = 2000, 250, 500
    scouted: float = 1e-6  # scouting cut short with more of Z ahead has not ruled out a spike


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
    # Normal scores are given up if a Gaussian fits tighter without them by this log volume, judged
    # on at least that many points. Less restarts more pilots, and more leaves thin ridges curved.
    ridge: tuple[Size, Size] = Size(3, 0.25), Size(10, 2)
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
    modes=Modes(probes=(0, Size(0, 0))),
    roughness_points=0,
    merges_peaks=False,
    lone_peak=LonePeak(below_budget=Size(0, 0)),
)
