use std::collections::BTreeMap;

use super::*;

fn word(random: &mut fastrand::Rng, longest: usize) -> String {
    (0..random.usize(1..=longest)).map(|_| ['a', 'b', 'c', 'B', 'é'][random.usize(..5)]).collect()
}

/// The fewest edits that make `word` a prefix of `text`.
fn edits(word: &str, text: &str) -> usize {
    let mut row = Vec::from_iter(0..=text.chars().count());
    for wanted in word.chars() {
        let mut next = vec![row[0] + 1];
        for (at, found) in text.chars().enumerate() {
            next.push(
                (row[at] + usize::from(wanted != found)).min(row[at + 1] + 1).min(next[at] + 1),
            );
        }
        row = next;
    }
    row.into_iter().min().unwrap()
}

fn scan(
    model: &BTreeMap<String, f32>,
    prefix: &str,
    most_edits: usize,
    count: usize,
) -> Vec<(String, f32)> {
    let mut found = Vec::from_iter(model.iter().filter_map(|(text, &score)| {
        let edits = Some(edits(&prefix.to_lowercase(), &text.to_lowercase()))
            .filter(|&it| it <= most_edits)?;
        let score = if *text == prefix.to_lowercase() { i32::MAX as f32 } else { score };
        let score = (f64::from(score) * (-2.0 * edits as f64).exp()) as f32;
        let gap = text.chars().count().abs_diff(prefix.len());
        Some((text.clone(), (f64::from(score) / (1.0 + gap as f64).sqrt()) as f32))
    }));
    found.sort_by(|a, b| {
        b.1.total_cmp(&a.1).then((a.0.to_lowercase(), &a.0).cmp(&(b.0.to_lowercase(), &b.0)))
    });
    found.truncate(count);
    found
}

#[test]
fn completions_are_those_of_a_scan_through_growth_and_shrinking() {
    let mut random = fastrand::Rng::with_seed(7);
    let (mut set, mut model) = (Suggestions::default(), BTreeMap::new());
    for step in 0..6000 {
        let text = word(&mut random, 6);
        if step < 3000 {
            let score = random.i8(-2..6).into();
            assert_eq!(
                set.insert(text.as_bytes(), score, None),
                model.insert(text, score).is_none()
            );
        } else {
            let text = model.range(text.clone()..).next().map_or(text, |(text, _)| text.clone());
            assert_eq!(set.remove(text.as_bytes()), model.remove(&text).is_some());
        }
        if step % 50 == 0 {
            assert_eq!(set.len(), model.len());
            assert_eq!(set.leaf_bytes, set.leaves.iter().map(Leaf::total_bytes).sum::<usize>());
            let (prefix, count) = (word(&mut random, 5), random.usize(1..40));
            for (matching, most_edits) in [(Matching::Exact, 0), (Matching::Fuzzy, 1)] {
                let found = set.complete(prefix.as_bytes(), matching, count).into_iter();
                let found = found
                    .map(|(entry, rank)| (String::from_utf8(entry.text().to_vec()).unwrap(), rank));
                assert_eq!(
                    Vec::from_iter(found),
                    scan(&model, &prefix, most_edits, count),
                    "{prefix} {matching:?}"
                );
            }
        }
    }
}

#[test]
fn a_write_copies_one_leaf_of_a_snapshot() {
    let mut set = Suggestions::default();
    (0..1000).for_each(|number| _ = set.insert(format!("{number:04}").as_bytes(), 1.0, None));
    let snapshot = set.clone();
    set.insert(b"0500", 2.0, Some(b"new"));
    let copied = set
        .leaves
        .iter()
        .zip(&snapshot.leaves)
        .filter(|(a, b)| !Arc::ptr_eq(&a.entries, &b.entries));
    assert_eq!(copied.count(), 1);
    assert_eq!(
        snapshot.get(b"0500").map(|entry| (entry.score(), entry.payload())),
        Some((1.0, None))
    );
}
