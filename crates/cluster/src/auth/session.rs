//! One link's keys, and its end of the [exchange](super::exchange) that makes them.

use std::mem;

use bytes::Bytes;

use super::cipher::Cipher;
use super::exchange::{Frame, Hello, MOST_PASSWORDS, Password, Secret};
use crate::wire::Malformed;
use crate::{Action, Cluster, Direction, LinkId};

/// Beyond this, messages for a link that has no key yet are dropped, as if there were no link.
const MAX_HELD_BYTES: usize = 16 << 20;

/// The failed exchanges in a row after which a listener hangs up. A member needs far fewer.
const MOST_HELLOS: usize = 2 * MOST_PASSWORDS * MOST_PASSWORDS;

#[derive(Default)]
pub(crate) struct Session {
    sending: Option<Cipher>,
    pub(crate) receiving: Option<Cipher>,
    /// The one that `receiving` comes from.
    pub(super) password: Option<Password>,
    /// The dialler meant to reach another node than this one.
    pub(crate) is_misdirected: bool,
    /// The listener has sent `Invite`.
    pub(super) is_invited: bool,
    step: Step,
    /// Either end's passwords have changed during the exchange that is under way.
    must_repeat: bool,
    failed_hellos: usize,
    /// Messages that may not be sent before there is a key.
    held: Vec<Bytes>,
    pub(crate) held_bytes: usize,
}

#[derive(Default)]
enum Step {
    #[default]
    Idle,
    /// With the passwords that are left to try.
    AwaitingOffer(Box<Hello>, Vec<Password>),
    AwaitingConfirm(Box<Secret>),
    AwaitingDone(Box<Secret>),
}

impl Session {
    /// Whether all that comes in is from a holder of the password.
    pub(crate) fn is_authenticated(&self) -> bool {
        self.receiving.is_some()
    }

    pub(crate) fn encrypts(&self) -> bool {
        self.sending.is_some()
    }

    /// Whether the link is of no use after losing any of its output.
    pub(crate) fn has_begun(&self) -> bool {
        self.encrypts() || self.is_invited || !matches!(self.step, Step::Idle)
    }

    fn receive_with(&mut self, secret: Secret, end: Direction) {
        self.receiving = Some(secret.cipher_from(end.opposite()));
        self.password = Some(secret.password);
    }
}

impl Cluster {
    fn session(&mut self, link: LinkId) -> &mut Session {
        &mut self.links.open.get_mut(&link).expect("the link is open").session
    }

    /// Sends a message, or holds it until the link has a key.
    pub(crate) fn transmit(&mut self, link: LinkId, message: Bytes) {
        if !self.links.open.contains_key(&link) {
            return;
        } else if !self.awaits_key(link) {
            return self.write(link, message);
        }
        let session = self.session(link);
        if session.held_bytes < MAX_HELD_BYTES {
            session.held_bytes += message.len();
            session.held.push(message);
        }
    }

    fn write(&mut self, link: LinkId, frame: Bytes) {
        let record = self.session(link).sending.as_mut().map(|cipher| cipher.encrypt(&frame));
        self.actions.push_back(Action::Send(link, record.unwrap_or(frame)));
    }

    /// Asks the dialler of an inbound link for an exchange.
    pub(super) fn invite(&mut self, link: LinkId) {
        self.session(link).is_invited = true;
        self.write(link, Frame::Invite.encode());
    }

    /// Gets an outbound link its first key, or one from the present password.
    pub(crate) fn start_exchange(&mut self, link: LinkId) {
        let mut passwords: Vec<_> = self.passwords().cloned().collect();
        let present = self.settings.password.clone();
        let session = self.session(link);
        if !matches!(session.step, Step::Idle) {
            session.must_repeat = true;
            return;
        }
        if session.is_authenticated() {
            passwords = Vec::from_iter(present.filter(|it| session.password.as_ref() != Some(it)));
        }
        self.say_hello(link, passwords, 0);
    }

    /// Tries the first of our `passwords` against the listener's of this rank.
    fn say_hello(&mut self, link: LinkId, passwords: Vec<Password>, rank: u8) {
        if let Some(password) = passwords.first() {
            let (hello, frame) = Hello::new(password, rank);
            self.write(link, frame);
            self.session(link).step = Step::AwaitingOffer(Box::new(hello), passwords);
        } else if mem::take(&mut self.session(link).must_repeat) {
            self.start_exchange(link);
        } else if !self.session(link).is_authenticated() {
            self.report_mismatch(link);
            if self.awaits_key(link) {
                self.close(link);
            }
        }
    }

    pub(crate) fn on_exchange(&mut self, link: LinkId, frame: Frame<'_>) -> Result<(), Malformed> {
        let end = self.links.open[&link].direction;
        if let (Frame::Invite, Direction::Outbound) = (frame, end) {
            self.session(link).is_invited = true;
            self.start_exchange(link);
            return Ok(());
        }
        match (frame, mem::take(&mut self.session(link).step)) {
            (Frame::Hello(rank, share), _) if end == Direction::Inbound => {
                let session = self.session(link);
                session.failed_hellos += 1;
                if session.failed_hellos > MOST_HELLOS {
                    return Err(Malformed::Guesses);
                }
                let Some(password) = self.passwords().nth(rank.into()) else {
                    self.write(link, Frame::NoOffer.encode());
                    return Ok(());
                };
                let (secret, offer) = Secret::offer(password, share)?;
                self.write(link, offer);
                self.session(link).step = Step::AwaitingConfirm(Box::new(secret));
            }
            (Frame::NoOffer, Step::AwaitingOffer(_, mut passwords)) => {
                passwords.remove(0);
                self.say_hello(link, passwords, 0);
            }
            (Frame::Offer(share, proof), Step::AwaitingOffer(hello, passwords)) => {
                let next_rank = hello.rank + 1;
                match hello.accept(share, proof) {
                    Some(secret) => self.confirm(link, secret),
                    None if usize::from(next_rank) > MOST_PASSWORDS => {
                        return Err(Malformed::Guesses);
                    }
                    None => self.say_hello(link, passwords, next_rank),
                }
            }
            (Frame::Confirm(proof, dialled), Step::AwaitingConfirm(secret)) => {
                secret.check_confirmation(proof, dialled)?;
                // A password may have been retired since the offer.
                if !self.passwords().any(|password| *password == secret.password) {
                    return Err(Malformed::Exchange);
                }
                self.write(link, Frame::Done.encode());
                let is_misdirected = dialled.is_some_and(|id| id != self.my_id);
                let session = self.session(link);
                (session.is_misdirected, session.failed_hellos) = (is_misdirected, 0);
                session.sending = Some(secret.cipher_from(end));
                session.receive_with(*secret, end);
            }
            (Frame::Done, Step::AwaitingDone(secret)) => {
                let session = self.session(link);
                session.receive_with(*secret, end);
                if mem::take(&mut session.must_repeat) {
                    self.start_exchange(link);
                }
            }
            _ => return Err(Malformed::Exchange),
        }
        Ok(())
    }

    /// The listener has shown the password. We do the same, and then send what was waiting.
    fn confirm(&mut self, link: LinkId, secret: Secret) {
        let node = self.links.open[&link].node;
        let dialled = node.filter(|id| !self.nodes[id].is_in_handshake());
        self.write(link, secret.confirmation(dialled));
        let session = self.session(link);
        let was_plain = session.sending.replace(secret.cipher_from(Direction::Outbound)).is_none();
        (session.step, session.held_bytes) = (Step::AwaitingDone(Box::new(secret)), 0);
        let held = mem::take(&mut session.held);
        // The listener may have dropped the ping that was sent without a key.
        if let Some(node) = node.filter(|_| was_plain && held.is_empty()) {
            self.ping(node);
        }
        held.into_iter().for_each(|message| self.write(link, message));
    }
}
