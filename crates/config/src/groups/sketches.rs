use crate::setting::{named, settings};
use crate::values::{Rule, Shape, Value};
use crate::{Config, Invalid};

settings! {
    /// How a Bloom or cuckoo filter is made where the command does not say.
    sketches: Sketches {
        /// The share of absent items that a Bloom filter reports as present.
        bf_error_rate: ErrorRate = ErrorRate(0.01), named("bf-error-rate");
        /// The items that a Bloom filter holds before it grows.
        bf_initial_size: u32 = 100, named("bf-initial-size").range(1, 1 << 30);
        /// How many times larger each part of a Bloom filter is than the one before; 0 never grows.
        bf_expansion_factor: u16 = 2, named("bf-expansion-factor").range(0, 1 << 15);
        /// The slots of a cuckoo filter, which must fill two buckets.
        cf_initial_size: u32 = 1024, named("cf-initial-size").range(4, 1 << 30).check(has_two_buckets);
        /// The slots in a bucket of a cuckoo filter.
        cf_bucket_size: u8 = 2, named("cf-bucket-size").range(1, 255).check(has_two_buckets);
        /// How many items a cuckoo filter moves to make room, before it grows.
        cf_max_iterations: u16 = 20, named("cf-max-iterations").range(1, 65_535);
        /// How many times larger each part of a cuckoo filter is than the one before; 0 never grows.
        cf_expansion_factor: u16 = 1, named("cf-expansion-factor").range(0, 1 << 15);
        /// The number of parts at which a cuckoo filter takes no more items.
        cf_max_expansions: u32 = 32, named("cf-max-expansions").range(1, 1 << 16);
    }
}

fn has_two_buckets(config: &mut Config) -> Result<(), Invalid> {
    if config.sketches.cf_initial_size < 2 * u32::from(config.sketches.cf_bucket_size) {
        return Err("cf-initial-size must be at least twice cf-bucket-size".into());
    }
    Ok(())
}

/// The false-positive rate of a Bloom filter: above 0, and at most 0.25.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ErrorRate(f64);

impl ErrorRate {
    /// Takes a rate between 0 and 1. As in Redis, one above 0.25 is lowered to that.
    #[must_use]
    pub fn new(rate: f64) -> Option<Self> {
        (rate > 0.0 && rate < 1.0).then(|| Self(rate.min(0.25)))
    }

    /// The rate.
    #[must_use]
    pub fn get(self) -> f64 {
        self.0
    }
}

impl Value for ErrorRate {
    fn parse(&mut self, text: &[u8], _: Rule) -> Result<(), Invalid> {
        let number = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
        *self = number.and_then(Self::new).ok_or("argument must be above 0 and below 1")?;
        Ok(())
    }

    fn render(&self, _: Rule) -> Vec<u8> {
        self.0.to_string().into_bytes()
    }

    fn describe(&self, _: Rule) -> String {
        "above 0, up to 0.25".into()
    }

    fn shape(&self) -> Shape {
        Shape::Number
    }
}
