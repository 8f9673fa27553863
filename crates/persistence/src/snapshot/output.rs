//! The thread's half of a snapshot: compressing, checksumming and feeding the sinks.

use std::io::{self, Read};
use std::sync::Arc;

use crc_fast::Digest;

use super::queue::{Lane, PARCEL_BYTES, Queue, Stage};
use super::{Format, Options, Outcomes, Sink, cancelled};
use crate::disk::{Access, File, FileReader, naming};
use crate::input::new_checksum;
use crate::rdb::format::opcode;
use crate::rdb::write::Packer;

/// Records set aside stay in memory up to this size.
const ASIDE_MEMORY_BYTES: usize = 1 << 20;

/// The sinks, each until it fails.
struct Fan {
    sinks: Vec<io::Result<Box<dyn Sink>>>,
    checksum: Digest,
    bytes: u64,
}

impl Fan {
    fn write(&mut self, bytes: &[u8]) {
        self.checksum.update(bytes);
        self.bytes += bytes.len() as u64;
        self.for_each(|sink| sink.write(bytes));
    }

    fn for_each(&mut self, mut work: impl FnMut(&mut dyn Sink) -> io::Result<()>) {
        for slot in &mut self.sinks {
            if let Ok(Err(error)) = slot.as_mut().map(|sink| work(&mut **sink)) {
                *slot = Err(error);
            }
        }
    }
}

/// The records that wait for the end of the file.
#[derive(Default)]
struct Spool {
    /// A file without a name, and its size.
    file: Option<(Arc<dyn File>, u64)>,
    recent: Vec<u8>,
}

impl Spool {
    fn add(&mut self, bytes: &[u8], options: &Options) -> io::Result<()> {
        self.recent.extend_from_slice(bytes);
        if self.recent.len() < ASIDE_MEMORY_BYTES {
            return Ok(());
        }
        let (file, size) = match &mut self.file {
            Some(file) => file,
            none => {
                let path = options.scratch_folder.join(format!("temp-{:016x}", fastrand::u64(..)));
                let file = options.disk.open(&path, Access::Create).map_err(naming(&path))?;
                options.disk.remove(&path)?;
                none.insert((file, 0))
            }
        };
        file.write_all_at(&self.recent, *size).map_err(naming(&options.scratch_folder))?;
        *size += self.recent.len() as u64;
        self.recent.clear();
        Ok(())
    }

    fn drain_into(self, fan: &mut Fan) -> io::Result<()> {
        if let Some((file, mut left)) = self.file {
            let (mut reader, mut buffer) = (FileReader::new(file, 0), vec![0; PARCEL_BYTES]);
            while left > 0 {
                let buffer = &mut buffer[..left.min(PARCEL_BYTES as u64) as usize];
                reader.read_exact(buffer)?;
                fan.write(buffer);
                left -= buffer.len() as u64;
            }
        }
        fan.write(&self.recent);
        Ok(())
    }
}

/// Serves `queue` to its end.
pub(super) fn run(queue: &Queue, options: &Options, sinks: Vec<Box<dyn Sink>>) -> Outcomes {
    let mut fan =
        Fan { sinks: sinks.into_iter().map(Ok).collect(), checksum: new_checksum(), bytes: 0 };
    let outcome = feed(queue, options, &mut fan);
    drop(queue.abandon());
    let finish = |sink: io::Result<Box<dyn Sink>>| match (sink?, &outcome) {
        (sink, Ok(())) => sink.finish().map(|()| fan.bytes),
        (_, Err(error)) => Err(io::Error::new(error.kind(), error.to_string())),
    };
    fan.sinks.into_iter().map(finish).collect()
}

fn feed(queue: &Queue, options: &Options, fan: &mut Fan) -> io::Result<()> {
    let (mut main, mut aside) =
        (Packer::new(options.compression), Packer::new(options.compression));
    let mut spool = Spool::default();
    while let Some((lane, parcel)) = queue.receive() {
        match lane {
            Lane::Main => fan.write(main.pack(&parcel)),
            Lane::Aside => spool.add(aside.pack(&parcel), options)?,
        }
        queue.recycle(parcel);
        if fan.sinks.iter().all(Result::is_err) {
            return Ok(());
        }
    }
    if queue.stage() == Stage::Abandoned {
        return Err(cancelled());
    }
    spool.drain_into(fan)?;
    if let Format::Rdb(_) = options.format {
        fan.write(&[opcode::END]);
        fan.write(&if options.has_checksum { fan.checksum.finalize() } else { 0 }.to_le_bytes());
    }
    fan.for_each(|sink| sink.sync());
    if queue.advance(Stage::Committed) { Ok(()) } else { Err(cancelled()) }
}
