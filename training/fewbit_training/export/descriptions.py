"""What each exported graph, input and output says of itself, for those who have only the file."""

SIGNAL_MODEL = (
    "The signal model is y = Q(H x + z), with unit-power symbols, channel entries of mean power 1 "
    "and noise of power N0. B counts blocks, N antennas, K users and T symbol times. Every tensor "
    "is float32."
)
GRAPHS = {
    "fbm-cenet": "FBM-CENet, the channel estimator of arXiv 2107.11958, for the pilot in "
    "pilot-{variant}.npy. Its input has I and Q stacked, but its output has them interleaved.",
    "fbm-detnet": "FBM-DetNet, the likelihood detector of arXiv 2107.11958, for {variant}.",
    "b-detnet": "B-DetNet, the detector of arXiv 2107.11958 on Bussgang's linear model "
    "y = A x + n, for {variant}. fewbit_rx.phy.bussgang.b_detnet_weights gives a and matched.",
    "p-detnet": "P-DetNet, a preconditioned unfolded detector with LLRs, for {variant}.",
    "added": "A detector that was added to the model, with FBM-DetNet's inputs: {variant}.",
    "ep-estimator": "Channel estimation for any pilot, by expectation propagation.",
    "snr-estimator": "Channel and noise estimation for any pilot, by expectation propagation.",
    "refiner": "One round of channel refinement, with detected symbols as further pilots.",
}

_REAL_ROWS = "Row 2n is antenna n's I and row 2n + 1 its Q"
_SYMBOL_ROWS = "Row 2k is user k's I and row 2k + 1 its Q."
_CHANNEL_ROWS = (
    "Column 2k is the real part of user k's channel and column 2k + 1 the imaginary part, so that "
    "it can be viewed as complex64 [B, N, K]."
)
_STACKED = "An antenna's row holds all its I samples in time order, and then all its Q samples."
_UPPER = "The upper bound of each sample's ADC bin, +inf for the highest bin."
_LOWER = "The lower bound of each sample's ADC bin, -inf for the lowest bin."

# By name and axes, since one name has several layouts.
TENSORS = {
    ("q_up", "B N samples"): f"{_UPPER} {_STACKED}",
    ("q_low", "B N samples"): f"{_LOWER} {_STACKED}",
    ("q_up", "B 2N T"): f"{_UPPER} {_REAL_ROWS}.",
    ("q_low", "B 2N T"): f"{_LOWER} {_REAL_ROWS}.",
    ("h", "B N 2K"): f"The channel. {_CHANNEL_ROWS}",
    ("h", "B 2N 2K"): "The channel as a real matrix: entry (n, k) becomes the 2 by 2 block "
    "[[Re, -Im], [Im, Re]] at row 2n and column 2k.",
    ("snr_db", "B"): "-10 log10(N0) for each block.",
    ("snr_db", ""): "-10 log10(N0), one value for all blocks.",
    ("noise_var", "B"): "N0, the power of the complex noise at one antenna.",
    ("step", "B"): "The step of the uniform ADC.",
    ("thresholds", "P A 2 M"): "The ADC's M ascending thresholds for I and for Q. P is 1 or B, and "
    "A is 1 or N. An infinite threshold is a comparator that is not there.",
    ("h_error_var", "B"): "The expected error power of one complex entry of h; 0 if it is exact.",
    ("x", "B 2K T"): f"The soft symbols. {_SYMBOL_ROWS}",
    ("x_var", "B 2K T"): "The posterior variance of each entry of x.",
    ("llr", "B depth 2K T"): "ln P(0)/P(1), in the labels of 3GPP TS 38.211. Entry (d, 2k) is bit "
    "2d of user k's symbol, and entry (d, 2k + 1) is bit 2d + 1.",
    ("a", "B 2N 2K"): "A: the real channel matrix, with each row times its Bussgang gain.",
    ("matched", "B 2K 2N"): "A^T inverse(Sigma), for the covariance Sigma of n. It is scaled so "
    "that its product with A has a mean diagonal of N/(N + K).",
    ("y", "B 2N T"): f"The ADC's output levels. {_REAL_ROWS}.",
    ("pilot", "P 2K Tp"): f"The pilot; P is 1 or B. {_SYMBOL_ROWS}",
    ("modes", "P 2K samples"): "The pilot's orthogonal modes, from "
    "fewbit_rx.phy.pilots.pilot_modes; P is 1 or B.",
    ("basis", "P 2K 2K"): "The orthonormal basis of the modes, from the same function.",
    ("unit_step", ""): "The ADC's step for an input of unit variance; it is read where step is 0.",
    ("new_noise_var", "B"): "N0 as it was given, or as snr-estimator has estimated it.",
    ("amplitude_var", "B"): "Further error power, along each antenna's own channel.",
    ("new_h", "B N 2K"): f"The refined channel. {_CHANNEL_ROWS}",
    ("h_detect", "B N 2K"): "new_h, scaled for detecting the symbols that it was fitted to.",
    ("new_h_error_var", "B"): "The h_error_var for that detection.",
    ("llr_scale", "B"): "The factor on that detection's LLRs.",
}
_EP_STEP = (
    "The unit of q_up and q_low, which are multiplied by it: 1 for plain bounds, or 0 for the step "
    "of gain control."
)
_REFINED_BOUNDS = " The pilot's samples come before the data's, in I and again in Q."


def of_graph(name: str, family: str) -> str:
    return f"{GRAPHS[family].format(variant=name.removeprefix(f'{family}-'))} {SIGNAL_MODEL}"


def of_tensor(family: str, name: str, axes: str) -> str:
    if name == "step" and family.endswith("estimator"):
        return _EP_STEP
    return TENSORS[name, axes] + _REFINED_BOUNDS * (family == "refiner" and name.startswith("q_"))
