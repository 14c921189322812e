# Sensorimotor mu for TMS: single pulses at the trough, seconds apart, when mu is strong.
# A starting point, not any study's protocol. docs/subject-file.md describes every key.
#
#   phaseloop check S01.yaml                        # after each edit
#   phaseloop calibrate S01.yaml --out S01-fit.yaml # eyes open, hand at rest
#   phaseloop run S01-fit.yaml --dry-run            # decides, but never stimulates

subject: S01

source:
  kind: lsl
  name: BrainAmp            # `phaseloop devices` lists streams and their channels
  delay_ms: 0               # electrode to time stamp; `phaseloop latency` measures it

rhythm:
  # A Laplacian keeps occipital alpha out. With a denser cap, use FC1, FC5, CP1 and CP5.
  channel: {C3: 1, F3: -0.25, P3: -0.25, T3: -0.25, Cz: -0.25}
  frequency_hz: 10          # where tracking starts
  target_deg: 180           # 0 peak, 90 falling through zero, 180 trough, 270 rising
  estimator: cecht          # or learned, which also refits the weights as it runs

gates:
  amplitude_percentile: [50, 100] # the stronger half of the last minute
  blanking:                 # the pulse's artefact and the muscle twitch are not signal
    before_ms: 2
    after_ms: 100

output:
  kind: serial              # the byte `code`, then 0; docs/outputs.md has other boxes
  port: /dev/ttyUSB0        # better its name under /dev/serial/by-id, which cannot swap
  code: 1
  pulse_ms: 2               # set the stimulator to trigger on the edge, not the level
  delay_ms: 0               # write to stimulus; at 10 Hz each millisecond is 3.6 degrees

# Set these from your approved protocol and your stimulator's limits.
safety:
  start_armed: false        # nothing fires before `phaseloop arm`
  min_interval_ms: 2000
  max_per_minute: 25
  max_triggers: 300
  max_duration_s: 1800      # time armed

protocol:
  interval_ms: [2500, 3500] # a random wait after each pulse, so that none is foreseen
