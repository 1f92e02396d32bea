"""The early read-out of a lab's enzyme sensor, after Lange 2021 (glucose_ts).

traces         A sensor's voltage over time.
estimators     The curves that are fitted to a trace. They are a released interface.
priors         What a sensor's complete runs say about a curve's parameters.
bias           The correction of an early fit, and the size of the errors that remain.
concentration  The map between the settled voltage and the concentration.
calibration    Learns those three from experiments.
stored         What a calibration holds, and its form as weights.
readout        Answers for the first part of a trace, with a calibration or without.
"""
