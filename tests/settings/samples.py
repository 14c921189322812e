from pathlib import Path

# As first published. Later releases must open it as it stands, and read the same from it.
FORMAT_1 = Path(__file__).with_name("format-1.yaml")

SMALLEST = """\
subject: S01
source:
  kind: lsl            # or `kind: cyton` with `port:`; its channels are ch1 to ch8
  name: BrainAmp
  delay_ms: 0          # optional: from the electrode to the sample's time stamp
rhythm:
  channel: O2          # a label, or weights: {C3: 1, FC1: -0.25, ...}
  frequency_hz: 10     # where tracking starts
  target_deg: 0        # 0 positive peak, 90 falling through zero, 180 trough
  estimator: cecht     # optional: cecht (default) or learned
gates:                 # optional
  min_snr_db: null     # rhythm above its background; on by default, null turns it off
output:
  kind: serial         # the raw byte `code`, then 0 after `pulse_ms`
  port: /dev/ttyUSB0
  code: 1
  pulse_ms: 5
  delay_ms: 0          # optional: from the write to the stimulus
safety:
  min_interval_ms: 50  # required
  start_armed: true    # default false
"""


def smallest(old, new):
    assert old in SMALLEST
    return SMALLEST.replace(old, new, 1)
