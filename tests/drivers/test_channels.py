import pytest

from phaseloop_drivers.channels import find_channel
from phaseloop_drivers.errors import ChannelError
from phaseloop_drivers.stream import StreamInfo


def stream(*labels):
    return StreamInfo("BrainAmp", 500, labels, ("",) * len(labels))


@pytest.mark.parametrize(
    "label", ["O1", "o1", "O1..", " O1 ", "EEG O1", "EEG O1-REF", "EEG_O1", "O1 (µV)", "O1-A2"]
)
def test_a_name_finds_its_decorated_label(label):
    assert find_channel("O1", stream("PO1", "O10", label, "O2")) == 2


def test_an_exact_label_wins():
    assert find_channel("O1", stream("o1", "EEG O1", "O1")) == 2


def test_a_bipolar_derivation_is_not_its_first_electrode():
    with pytest.raises(ChannelError, match='has no channel "O1"'):
        find_channel("O1", stream("O1-O2", "P3-O1"))


def test_an_ambiguous_name_lists_every_match():
    with pytest.raises(ChannelError, match='"O1-A1", "O1-A2"'):
        find_channel("O1", stream("O1-A1", "Cz", "O1-A2"))


def test_duplicate_labels_are_refused():
    with pytest.raises(ChannelError, match='2 channels labelled "O1", at positions 1, 3'):
        find_channel("O1", stream("O1", "Cz", "O1"))


def test_a_zero_for_an_o_gets_a_suggestion():
    with pytest.raises(ChannelError) as refusal:
        find_channel("02", stream("Fz", "Cz", "O1", "O2"))
    assert str(refusal.value) == (
        '"BrainAmp" has no channel "02". Did you mean "O2"? It has Fz, Cz, O1, O2.'
    )


def test_a_long_list_of_channels_is_cut_short():
    with pytest.raises(ChannelError, match="ch39 and 216 more"):
        find_channel("tremor", stream(*(f"ch{n}" for n in range(256))))
