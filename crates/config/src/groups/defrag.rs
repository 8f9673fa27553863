use crate::setting::{named, settings};

settings! {
    /// Moving data out of pages that are partly empty, so that they go back to the system.
    defrag: Defrag {
        /// Defragment while serving.
        is_on: bool = false, named("activedefrag");
        /// Less waste than this is left alone.
        ignore_bytes: u64 = 100 << 20, named("active-defrag-ignore-bytes").size().at_least(1);
        /// The waste, as a percentage of the memory in use, from which to defragment.
        threshold_lower_percent: u32 = 10, named("active-defrag-threshold-lower").range(0, 1000);
        /// The waste from which to do so with the most effort.
        threshold_upper_percent: u32 = 100, named("active-defrag-threshold-upper").range(0, 1000);
        /// The percentage of the time to take at the lower threshold.
        cycle_min_percent: u32 = 1, named("active-defrag-cycle-min").range(1, 99);
        /// The percentage of the time to take at the upper threshold.
        cycle_max_percent: u32 = 25, named("active-defrag-cycle-max").range(1, 99);
        /// The microseconds for which one slice of the work holds up commands.
        cycle_us: u32 = 500, named("active-defrag-cycle-us").hidden();
    }
}
