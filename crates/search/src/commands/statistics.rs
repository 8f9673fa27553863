//! The figures of `FT.INFO`, which in a cluster are summed over the shards.

use ruddle_dispatch::WriterExt;
use ruddle_keyspace::Keyspace;
use ruddle_resp::{Value, Writer};

use crate::index::Failures;
use crate::{IndexId, Search};

/// What is counted for a whole index.
#[derive(Clone, Copy)]
pub(super) enum Count {
    Documents,
    Ids,
    Terms,
    Records,
    KeyBytes,
    DocumentBytes,
    InvertedBytes,
    VectorBytes,
    SortableBytes,
    TotalBytes,
    /// The keys that an unfinished scan has yet to visit, and at least one.
    KeysToScan,
    Keys,
}

const COUNTS: usize = Count::Keys as usize + 1;

pub(super) struct Statistics {
    counts: [u64; COUNTS],
    /// Those of the index, and then those of each field.
    pub(super) failures: Vec<Failures>,
    /// The memory of each field's vectors.
    pub(super) vector_bytes: Vec<u64>,
}

impl std::ops::Index<Count> for Statistics {
    type Output = u64;

    fn index(&self, count: Count) -> &u64 {
        &self.counts[count as usize]
    }
}

impl Statistics {
    /// Those of an index with no documents and so many fields.
    pub(super) fn zero(fields: usize) -> Self {
        let failures = vec![Failures::default(); 1 + fields];
        Self { counts: [0; COUNTS], failures, vector_bytes: vec![0; fields] }
    }

    pub(super) fn of(search: &Search, id: IndexId, db: &Keyspace) -> Self {
        let (index, (keys_to_scan, keys)) = (&search[id], search.progress(id, db));
        let (memory, fields) = (index.memory(), 0..index.schema().fields.len());
        let shown =
            index.shown(db).map(|shown| index.documents().iter().filter(|&doc| shown(doc)).count());
        let mut counts = [0; COUNTS];
        for (count, value) in [
            (Count::Documents, shown.unwrap_or(index.len())),
            (Count::Ids, index.id_limit() as usize),
            (Count::Terms, index.term_count()),
            (Count::Records, index.record_count()),
            (Count::KeyBytes, memory.key_bytes),
            (Count::DocumentBytes, memory.document_bytes),
            (Count::InvertedBytes, memory.text_bytes + memory.tag_bytes + memory.number_bytes),
            (Count::VectorBytes, memory.vector_bytes),
            (Count::SortableBytes, memory.sortable_bytes),
            (Count::TotalBytes, memory.total()),
            (Count::KeysToScan, keys_to_scan),
            (Count::Keys, keys),
        ] {
            counts[count as usize] = value as u64;
        }
        let failures = [None].into_iter().chain(fields.clone().map(Some));
        let vector_bytes =
            fields.map(|field| index.vectors(field).map_or(0, |it| it.heap_bytes() as u64));
        Self {
            counts,
            failures: failures.map(|field| index.failures(field).clone()).collect(),
            vector_bytes: vector_bytes.collect(),
        }
    }

    /// Writes one shard's reply.
    pub(super) fn write_part(&self, reply: &mut Writer) {
        reply.array(2);
        reply.array(COUNTS + self.vector_bytes.len());
        self.counts.iter().chain(&self.vector_bytes).for_each(|&count| reply.count(count as usize));
        reply.array(self.failures.len());
        for Failures { count, last } in &self.failures {
            reply.array(2);
            reply.count(*count as usize);
            reply.bulks(Vec::from_iter(last.iter().flat_map(|(cause, key)| [cause, key])));
        }
    }

    /// Adds one shard's reply, unless that is malformed.
    pub(super) fn add_part(&mut self, part: &Value) -> Option<()> {
        let add = |sum: &mut u64, count: &Value| {
            *sum = sum.saturating_add(u64::try_from(count.as_integer()?).ok()?);
            Some(())
        };
        let [counts, failures] = part.as_slice()? else { return None };
        let sums = self.counts.iter_mut().chain(&mut self.vector_bytes);
        sums.zip(counts.as_slice()?).try_for_each(|(sum, count)| add(sum, count))?;
        for (sum, failures) in self.failures.iter_mut().zip(failures.as_slice()?) {
            let [count, last] = failures.as_slice()? else { return None };
            add(&mut sum.count, count)?;
            if let [cause, key] = last.as_slice()? {
                sum.last = Some((cause.as_bytes()?.to_vec(), key.as_bytes()?.to_vec()));
            }
        }
        Some(())
    }
}
