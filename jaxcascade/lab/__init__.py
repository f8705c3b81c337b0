"""The chip and its instruments: lab units, drives, and waveforms as they are played."""
