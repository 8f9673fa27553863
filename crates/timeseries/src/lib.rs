//! Compressed time series, with their commands.

ruddle_dispatch::family! {
    groups: { commands: "timeseries" },
}
