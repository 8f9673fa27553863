//! Vectors for this crate's tests.

use half::{bf16, f16};

use crate::{Element, Metric};

pub(crate) const ELEMENTS: [Element; 6] =
    [Element::F32, Element::F64, Element::F16, Element::BF16, Element::I8, Element::U8];

pub(crate) const METRICS: [Metric; 3] = [Metric::L2, Metric::InnerProduct, Metric::Cosine];

pub(crate) fn blob(element: Element, components: &[f32]) -> Vec<u8> {
    let bytes = |&component: &f32| match element {
        Element::F32 => component.to_le_bytes().to_vec(),
        Element::F64 => f64::from(component).to_le_bytes().to_vec(),
        Element::F16 => f16::from_f32(component).to_le_bytes().to_vec(),
        Element::BF16 => bf16::from_f32(component).to_le_bytes().to_vec(),
        Element::I8 => (component as i8).to_le_bytes().to_vec(),
        Element::U8 => vec![component as u8],
    };
    components.iter().flat_map(bytes).collect()
}

/// A vector near one of eight centres, which are the same for every call.
pub(crate) fn clustered(random: &mut fastrand::Rng, dimensions: usize) -> Vec<f32> {
    let mut centre = fastrand::Rng::with_seed(random.u64(..8));
    (0..dimensions).map(|_| centre.f32() - 0.5 + (random.f32() - 0.5) / 2.0).collect()
}
