use std::collections::BTreeMap;
use std::iter::zip;

use fastrand::Rng;

use super::*;
use crate::testing::{ELEMENTS, METRICS, blob, clustered};
use crate::{Element, Metric};

const OPTIONS: HnswOptions = HnswOptions { m: 6, ef_construction: 24 };

fn naive(metric: Metric, a: &[f32], b: &[f32]) -> f64 {
    let dot =
        |a: &[f32], b: &[f32]| zip(a, b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum::<f64>();
    match metric {
        Metric::L2 => dot(a, a) + dot(b, b) - 2.0 * dot(a, b),
        Metric::InnerProduct => 1.0 - dot(a, b),
        Metric::Cosine => 1.0 - dot(a, b) / (dot(a, a) * dot(b, b)).sqrt(),
    }
}

#[test]
fn a_flat_index_of_every_type_and_metric_agrees_with_a_naive_scan() {
    let mut random = Rng::with_seed(1);
    for (element, metric) in ELEMENTS.into_iter().flat_map(|it| METRICS.map(|metric| (it, metric)))
    {
        let mut index = VectorIndex::flat(Space { dimensions: 37, element, metric });
        let mut model = BTreeMap::<u32, Vec<Vec<f32>>>::new();
        for step in 0..120 {
            let vector = Vec::from_iter((0..37).map(|_| random.u8(..128).into()));
            let (label, bytes) = (random.u32(..25), blob(element, &vector));
            if step % 4 == 3 {
                index.remove(label);
                model.remove(&label);
            } else {
                index.insert(label, &bytes).unwrap();
                model.entry(label).or_default().push(vector.clone());
            }
            assert_eq!(index.len(), model.values().map(Vec::len).sum());
            assert_eq!(
                index.holds_only(label, &bytes),
                model.get(&label).is_some_and(|it| it.len() == 1)
            );
            if step % 10 != 9 {
                continue;
            }
            let query = index.query(&bytes).unwrap();
            let mut all = Vec::from_iter(model.iter().map(|(&label, vectors)| {
                let distance = index.distance(&query, label).unwrap();
                let expected =
                    vectors.iter().map(|it| naive(metric, it, &vector)).fold(f64::MAX, f64::min);
                assert!((distance - expected).abs() < 1e-6, "{element:?} {metric:?}");
                Neighbor { label, distance }
            }));
            all.sort_by(|a, b| a.distance.total_cmp(&b.distance));
            assert_eq!(index.nearest(&query, 3, 0, None), all[..3]);
            assert_eq!(index.within(&query, all[2].distance, 0.0), all[..3]);
            all.retain(|neighbor| neighbor.label % 2 == 0);
            assert_eq!(index.nearest(&query, usize::MAX, 0, Some(&|label| label % 2 == 0)), all);
        }
    }
}

#[test]
fn a_bad_blob_is_refused() {
    let mut index =
        VectorIndex::flat(Space { dimensions: 2, element: Element::F32, metric: Metric::L2 });
    assert_eq!(index.insert(0, &[0; 7]), Err(VectorError::WrongSize { expected: 8, found: 7 }));
    assert_eq!(index.insert(0, &blob(Element::F32, &[1.0, f32::NAN])), Err(VectorError::NotFinite));
    assert_eq!((index.len(), index.heap_bytes()), (0, 0));
}

struct Rig<F> {
    index: VectorIndex,
    random: Rng,
    draw: F,
}

impl<F: Fn(&mut Rng) -> Vec<f32>> Rig<F> {
    fn new(metric: Metric, len: u32, draw: F) -> Self {
        let dimensions = draw(&mut Rng::with_seed(0)).len();
        let index = VectorIndex::hnsw(Space { dimensions, element: Element::F32, metric }, OPTIONS);
        let mut rig = Self { index, random: Rng::with_seed(7), draw };
        (0..len).for_each(|label| rig.replace(label));
        rig
    }

    fn blob(&mut self) -> Vec<u8> {
        blob(Element::F32, &(self.draw)(&mut self.random))
    }

    fn replace(&mut self, label: u32) {
        let blob = self.blob();
        self.index.remove(label);
        self.index.insert(label, &blob).unwrap();
    }

    fn recall_of(&mut self, search: impl Fn(&VectorIndex, &Query) -> Vec<Neighbor>) -> f64 {
        self.index.graph.as_ref().unwrap().check();
        let flat = VectorIndex { graph: None, ..self.index.clone() };
        let (mut hits, mut total) = (0, 0);
        for _ in 0..30 {
            let query = flat.query(&self.blob()).unwrap();
            let (found, truth) = (search(&self.index, &query), search(&flat, &query));
            hits +=
                found.iter().filter(|it| it.distance <= truth[truth.len() - 1].distance).count();
            total += truth.len();
        }
        hits as f64 / total as f64
    }

    fn recall(&mut self) -> f64 {
        self.recall_of(|index, query| index.nearest(query, 5, 16, None))
    }
}

#[test]
fn a_walk_finds_the_nearest_in_every_metric() {
    for metric in METRICS {
        let mut rig = Rig::new(metric, 400, |random| clustered(random, 32));
        assert!(rig.recall() > 0.95, "{metric:?}");
    }
}

#[test]
fn filters_and_ranges_find_what_a_scan_does() {
    let mut rig = Rig::new(Metric::L2, 800, |random| clustered(random, 4));
    for modulus in [2, 10, 300] {
        let filter = |label: u32| label.is_multiple_of(modulus);
        assert!(rig.recall_of(|index, query| index.nearest(query, 5, 16, Some(&filter))) > 0.95);
    }
    for radius in [0.02, 0.2] {
        assert!(rig.recall_of(|index, query| index.within(query, radius, 0.01)) > 0.98);
    }
}

#[test]
fn recall_survives_churn_and_memory_comes_back() {
    let mut rig = Rig::new(Metric::L2, 500, |random| clustered(random, 8));
    for _ in 0..2000 {
        let label = rig.random.u32(..500);
        rig.replace(label);
    }
    assert!(rig.recall() > 0.97);
    let full_bytes = rig.index.heap_bytes();
    (150..500).for_each(|label| rig.index.remove(label));
    assert!(rig.recall() > 0.97);
    assert!(rig.index.heap_bytes() < full_bytes * 2 / 3);
    for label in 0..150 {
        rig.index.remove(label);
        rig.index.graph.as_ref().unwrap().check();
    }
    assert!(rig.index.heap_bytes() < 512);
}

#[test]
fn vectors_that_codes_cannot_tell_apart_are_still_found() {
    let far_out =
        |random: &mut Rng| Vec::from_iter(clustered(random, 32).iter().map(|it| it + 1000.0));
    assert!(Rig::new(Metric::L2, 200, far_out).recall() > 0.95);
}

#[test]
fn many_equal_vectors_neither_cut_the_graph_nor_trap_a_walk() {
    let mostly_equal =
        |random: &mut Rng| if random.bool() { vec![0.0; 4] } else { clustered(random, 4) };
    let mut rig = Rig::new(Metric::L2, 600, mostly_equal);
    assert!(rig.recall() > 0.97);
    (0..600).step_by(2).for_each(|label| rig.replace(label));
    assert!(rig.recall() > 0.97);
}
