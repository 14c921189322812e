# Occipital alpha: a trigger on each peak while the rhythm is there.
# A starting point, not any study's protocol. docs/subject-file.md describes every key.
#
#   phaseloop check S01.yaml                        # after each edit
#   phaseloop calibrate S01.yaml --out S01-fit.yaml # on two minutes with the eyes closed
#   phaseloop run S01-fit.yaml --dry-run            # decides, but never stimulates

subject: S01

source:
  kind: lsl                 # or brainflow, cyton and more: see docs/amplifiers.md
  name: BrainAmp            # `phaseloop devices` lists streams and their channels
  delay_ms: 0               # electrode to time stamp; `phaseloop latency` measures it

rhythm:
  channel: O2               # a label, or weights: {Oz: 1, Cz: -1}
  frequency_hz: 10          # where tracking starts
  target_deg: 0             # 0 peak, 90 falling through zero, 180 trough, 270 rising
  estimator: cecht          # or learned, which fits itself to this subject as it runs

gates:
  max_error_deg: null       # a number withholds cycles whose phase is less sure than that

output:
  kind: serial              # the byte `code`, then 0; docs/outputs.md has other boxes
  port: /dev/ttyUSB0        # better its name under /dev/serial/by-id, which cannot swap
  code: 1
  pulse_ms: 5
  delay_ms: 0               # write to stimulus; at 10 Hz each millisecond is 3.6 degrees

# Set these from your approved protocol and your stimulator's limits.
# Light that flashes at this rate can provoke seizures.
safety:
  start_armed: false        # nothing fires before `phaseloop arm`
  min_interval_ms: 60
  max_per_minute: 800
  max_duration_s: 1200      # time armed
