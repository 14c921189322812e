# Alpha with sound: a burst of pink noise on each cycle, at the peak, at the trough or not at all.
# A starting point, not any study's protocol. docs/recipes.md goes from here to the figure.
#
#   phaseloop demo alpha-sound                      # this file, on a simulated listener
#   phaseloop check S01.yaml                        # after each edit
#   phaseloop latency S01.yaml --channel AUX        # with a cable or a microphone on AUX

subject: S01

source:
  kind: lsl
  name: BrainAmp            # `phaseloop devices` lists streams and their channels
  delay_ms: 0               # electrode to time stamp; `phaseloop latency` measures it

rhythm:
  channel: O2               # a label, or weights: {Oz: 1, Cz: -1}
  frequency_hz: 10          # where tracking starts
  target_deg: 0             # 0 peak, 90 falling through zero, 180 trough, 270 rising

output:
  kind: sound
  device: "hw:1,0"          # `phaseloop devices` lists them; docs/sound.md says which will do
  sound: pink               # or click, tone, or a WAV file
  pulse_ms: 20
  level_db: -40             # the peak, from full scale; set it with a sound level meter
  delay_ms: 0               # `phaseloop latency` measures it; a millisecond is 3.6 degrees
  also: null                # marks each sound in the EEG: {kind: serial, port: /dev/ttyUSB0}

# Set these from your approved protocol and from what your earphones give.
safety:
  start_armed: false        # nothing plays before `phaseloop arm`
  max_level_db: -30         # no sample is ever louder
  min_interval_ms: 60
  max_per_minute: 800
  max_duration_s: 1200      # time armed

protocol:
  conditions:
    - {target_deg: 0}
    - {target_deg: 180}
    - {kind: sham}
  baseline_s: 20
  block_s: 30
  rest_s: 10
  repeats: 4
