"""What each full-size figure shows, for a reader who can't see it."""

_BOXES = (
    "Box plots of the probability of one, two and three factors under four methods{}. The nested "
    "methods favour two factors, while the runs of tempering spread from 0 to 1."
)
_DENSITIES = (
    "Density estimates of one loading from 100 runs of each of four methods{}. The runs agree on "
    "where the two modes are, but not on their weights."
)
_STRATIFIED = ", with stratified resampling"

ALT_TEXTS = {
    "figure_1": "A chain of constrained priors, with a branch from each to its own shell of the "
    "posterior.",
    "figure_2": _BOXES.format(""),
    "figure_3": _DENSITIES.format(""),
    "figure_4": _BOXES.format(_STRATIFIED),
    "figure_5": _DENSITIES.format(_STRATIFIED),
    "figure_6": "Four panels show the mean and standard deviation of Z and of log Z under the two "
    "weight choices, as the spike narrows. The NS weights overestimate Z, and the NS* weights "
    "underestimate log Z.",
    "figure_7": "The median and quantile bands of Z under the two weight choices, as the spike "
    "narrows. The median stays near the truth under the NS weights, and falls under those of NS*.",
    "figure_error": "Box plots of each method's error in log Z on three factor models, at the "
    "paper's settings. NS and ANS-SMC lie above zero, tempering below, and NS-SMC is centred.",
    "figure_contest": "Box plots of each method's error in log Z on three factor models, after "
    "tuning. NS-SMC, tempering and the methods with halves lie near zero. NS and plain ANS-SMC lie "
    "above it.",
}
