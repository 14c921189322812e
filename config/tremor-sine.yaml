# Tremor with a sine: a current that follows the tremor at six phases, unlocked, or as a sham.
# A starting point, not any study's protocol. docs/recipes.md goes from here to the figure.
#
#   phaseloop demo tremor-sine                      # this file, on a simulated hand
#   phaseloop check S01.yaml                        # after each edit
#   phaseloop latency S01.yaml --channel AUX        # across a resistor, with no person attached

subject: S01

source:
  kind: lsl                 # or cyton with `signal: accelerometer`, or text for an Arduino
  name: Motion              # `phaseloop devices` lists streams and their channels
  delay_ms: 0               # sensor to time stamp; `phaseloop latency` measures it

rhythm:
  channel: [x, y, z]        # follows the direction in which the tremor is strongest
  frequency_hz: 5           # where tracking starts
  target_deg: 0             # where the sine's positive peak lands; 0 is the tremor's own
  estimator: learned        # keeps up with a tremor whose frequency wanders
  tracking:
    range_hz: [3, 8]

output:
  kind: sine                # into a current stimulator that follows its input voltage
  device: "hw:1,0"          # `phaseloop devices` lists them; docs/sound.md says which will do
  level_db: -20             # the peak, from full scale; measure the current that it gives
  ramp_s: 3
  delay_ms: 0               # `phaseloop latency` measures it; most cards make it negative

# Set these from your approved protocol and your stimulator's limits. A cycle counts as a pulse.
safety:
  start_armed: false        # nothing plays before `phaseloop arm`
  max_level_db: -20         # no sample is ever larger
  min_interval_ms: 90
  max_per_minute: 500
  max_duration_s: 1200      # time armed

protocol:
  conditions:
    - {target_deg: 0}
    - {target_deg: 60}
    - {target_deg: 120}
    - {target_deg: 180}
    - {target_deg: 240}
    - {target_deg: 300}
    - {kind: open_loop}     # at the tremor's frequency, but not locked to it
    - {kind: sham}          # ramps up and straight down again
  baseline_s: 20
  block_s: 20
  rest_s: 10
  repeats: 3
