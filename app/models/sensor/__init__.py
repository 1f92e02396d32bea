"""The early read-out of a lab's enzyme sensor, after Lange 2021 (glucose_ts)."""
