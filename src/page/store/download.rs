//! One GET request, which any of its readers can drive.
//!
//! Each step is a shared future, so no reader depends on another being polled. It advances one block
//! at a time, when some reader wants that block, and is cancelled when the last reader leaves.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, Shared};
use object_store::{GetOptions, GetRange};
use parking_lot::Mutex;

use super::activity::{Activity, Start};
use super::body::{Body, Pulse};
use super::call::Call;
use super::failure::{Failure, generic};
use super::listing::Listing;

pub(super) type Outcome<T> = Result<T, Arc<Failure>>;
type Step<T> = Shared<BoxFuture<'static, Outcome<T>>>;

pub(super) struct Download {
    asked: Option<GetRange>,
    pub(super) start: Start,
    pulse: Arc<Pulse>,
    answer: Step<Arc<Answer>>,
}

pub(super) struct Answer {
    pub(super) listing: Arc<Listing>,
    end: u64,
    /// Empty while a step has it.
    body: Arc<Mutex<Option<Body>>>,
    progress: Mutex<Progress>,
}

struct Progress {
    /// Where the next piece starts.
    position: u64,
    step: Option<Step<Bytes>>,
}

/// The bytes that a request for `range` gets of an object of `size`.
pub(super) fn resolve(range: &Option<GetRange>, size: u64) -> object_store::Result<Range<u64>> {
    range.as_ref().map_or(Ok(0..size), |range| range.as_range(size).map_err(generic))
}

impl Download {
    /// Nothing is sent until it is polled.
    pub(super) fn new(
        call: &Arc<Call>,
        activity: &Arc<Activity>,
        options: GetOptions,
    ) -> Arc<Self> {
        let (asked, start) = (options.range.clone(), activity.start());
        let pulse = Arc::new(Pulse { beats: 0.into(), last: start.time.into() });
        let (call, activity, own_pulse) =
            (Arc::clone(call), Arc::clone(activity), Arc::clone(&pulse));
        let answer = async move {
            call.pages().stats.requests.add(1);
            let asked = options.range.clone();
            let (answer, listing) = call.send((&activity, start), options, call.keep()).await?;
            let (wanted, left) = (resolve(&asked, answer.meta.size)?, answer.range.clone());
            // A store may ignore the range, and send more.
            if left.start > wanted.start || !(wanted.end..=answer.meta.size).contains(&left.end) {
                return Err(generic(format!("asked for bytes {wanted:?}, and got {left:?}")));
            }
            pulse.beat();
            let (end, progress) = (left.end, Progress { position: left.start, step: None }.into());
            let (chunks, arrived) = (answer.into_stream(), Bytes::new());
            let body = Body { call, listing: Arc::clone(&listing), pulse, chunks, arrived, left };
            Ok(Arc::new(Answer { listing, end, body: Arc::new(Some(body).into()), progress }))
        };
        let answer = answer.map(|answer| answer.map_err(Failure::new)).boxed().shared();
        Arc::new(Self { asked, start, pulse: own_pulse, answer })
    }

    pub(super) async fn answer(&self) -> Outcome<Arc<Answer>> {
        self.answer.clone().await
    }

    pub(super) fn answer_so_far(&self) -> Option<&Outcome<Arc<Answer>>> {
        self.answer.peek()
    }

    pub(super) fn beats(&self) -> u64 {
        self.pulse.beats.load(Relaxed)
    }

    pub(super) fn silence(&self) -> Duration {
        self.pulse.last.lock().elapsed()
    }

    /// Whether all of `range` is still to come, and begins within the next `bytes`.
    pub(super) fn is_about_to_bring(&self, range: &Option<GetRange>, bytes: u64) -> bool {
        let (coming, wanted) = match self.answer_so_far() {
            Some(Ok(answer)) => (Ok(answer.left()), resolve(range, answer.listing.meta.size)),
            Some(Err(_)) => return false,
            None if [&self.asked, range]
                .iter()
                .any(|it| matches!(it, Some(GetRange::Suffix(_)))) =>
            {
                return self.asked == *range;
            }
            None => (resolve(&self.asked, u64::MAX), resolve(range, u64::MAX)),
        };
        coming.ok().zip(wanted.ok()).is_some_and(|(coming, wanted)| {
            wanted.end <= coming.end
                && wanted.start.checked_sub(coming.start).is_some_and(|gap| gap < bytes)
        })
    }
}

impl Answer {
    /// The bytes that are still to come.
    pub(super) fn left(&self) -> Range<u64> {
        self.progress.lock().position..self.end
    }

    /// The piece that holds byte `offset`, and where it starts, unless that is not to come.
    pub(super) async fn piece_at(&self, offset: u64) -> Outcome<Option<(u64, Bytes)>> {
        while let Some((start, step)) = self.step_toward(offset) {
            let piece = step.await?;
            let end = start + piece.len() as u64;
            let mut progress = self.progress.lock();
            if progress.position == start {
                *progress = Progress { position: end, step: None };
            }
            if offset < end {
                return Ok(Some((start, piece)));
            }
        }
        Ok(None)
    }

    fn step_toward(&self, offset: u64) -> Option<(u64, Step<Bytes>)> {
        let mut progress = self.progress.lock();
        (progress.position..self.end).contains(&offset).then_some(())?;
        let place = Arc::clone(&self.body);
        let step = async move {
            // A step that fails stays, so no other comes after it.
            let mut body = place.lock().take().expect("the last step has put it back");
            let piece = body.next_piece().await.map_err(Failure::new)?;
            *place.lock() = Some(body);
            Ok(piece)
        };
        Some((
            progress.position,
            progress.step.get_or_insert_with(|| step.boxed().shared()).clone(),
        ))
    }
}
