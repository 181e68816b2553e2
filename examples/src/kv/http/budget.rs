//! Shares out something scarce, and takes it back from clients that sit on it.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::client::Client;

/// How long a slow client that does make progress may keep what another needs.
const TENURE: Duration = Duration::from_secs(30);
/// A holder becomes overdue without any event, so the first in line looks again this often.
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// An amount of connections, bytes or the like. When a claim does not fit, overdue holders are
/// dismissed to make room, the longest stalled first. While there is room, no one is.
pub(super) struct Budget {
    /// A holder is overdue once it has stalled for this long, or has been awaited for `TENURE`.
    patience: Duration,
    ledger: Mutex<Ledger>,
    line: tokio::sync::Mutex<()>,
    released: Notify,
}

#[derive(Default)]
struct Ledger {
    total: usize,
    used: usize,
    last_claim: u64,
    claims: HashMap<u64, (Item, Arc<Client>)>,
    items: HashMap<Item, Usage>,
    /// Claims that were overdue at the last search, each with its holder's last progress, the
    /// longest stalled last. It saves a search for each newcomer in a crowd.
    overdue: Vec<(Instant, u64)>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Item {
    /// Belongs to the claim with this number.
    Own(u64),
    /// The memory at this address, which counts once however many clients hold it.
    Shared(usize),
}

struct Usage {
    amount: usize,
    claims: usize,
}

/// A part of a budget, until it is dropped.
pub(super) struct Claim {
    budget: Arc<Budget>,
    number: u64,
}

impl Budget {
    pub(super) fn new(total: usize, patience: Duration) -> Arc<Budget> {
        let ledger = Mutex::new(Ledger { total, ..Ledger::default() });
        Arc::new(Budget { patience, ledger, line: Default::default(), released: Notify::new() })
    }

    fn ledger(&self) -> MutexGuard<'_, Ledger> {
        self.ledger.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn resize(&self, total: usize) {
        self.ledger().total = total;
    }

    pub(super) fn try_claim(
        self: &Arc<Self>,
        client: &Arc<Client>,
        amount: usize,
    ) -> Option<Claim> {
        self.try_claim_leaving(client, amount, 0)
    }

    /// Claims `amount` only if `spare` is left for others after it.
    pub(super) fn try_claim_leaving(
        self: &Arc<Self>,
        client: &Arc<Client>,
        amount: usize,
        spare: usize,
    ) -> Option<Claim> {
        self.admit(client, None, amount, spare)
    }

    /// Claims the memory of `value`. Drop the claim no later than the value.
    pub(super) fn try_share(
        self: &Arc<Self>,
        client: &Arc<Client>,
        value: &Bytes,
    ) -> Option<Claim> {
        self.admit(client, Some(Item::Shared(value.as_ptr().addr())), value.len(), 0)
    }

    /// Waits in line for room. Dropping the future gives up the place.
    pub(super) async fn claim(self: &Arc<Self>, client: &Arc<Client>, amount: usize) -> Claim {
        let _first_in_line = self.line.lock().await;
        loop {
            if let Some(claim) = self.try_claim(client, amount) {
                return claim;
            }
            let _ = timeout(RETRY_INTERVAL, self.released.notified()).await;
        }
    }

    fn admit(
        self: &Arc<Self>,
        client: &Arc<Client>,
        item: Option<Item>,
        amount: usize,
        spare: usize,
    ) -> Option<Claim> {
        let mut ledger = self.ledger();
        ledger.last_claim += 1;
        let number = ledger.last_claim;
        let item = item.unwrap_or(Item::Own(number));
        if !ledger.items.contains_key(&item) {
            if !ledger.fits(amount + spare) {
                ledger.make_room(client, amount + spare, self.patience)?;
            }
            ledger.used += amount;
        }
        ledger.items.entry(item).or_insert(Usage { amount, claims: 0 }).claims += 1;
        ledger.claims.insert(number, (item, client.clone()));
        Some(Claim { budget: self.clone(), number })
    }
}

impl Ledger {
    fn fits(&self, amount: usize) -> bool {
        self.used + amount <= self.total
    }

    fn make_room(&mut self, asker: &Arc<Client>, amount: usize, patience: Duration) -> Option<()> {
        self.dismiss_overdue(asker, amount);
        if !self.fits(amount) {
            self.find_overdue(patience);
            self.dismiss_overdue(asker, amount);
        }
        self.fits(amount).then_some(())
    }

    fn find_overdue(&mut self, patience: Duration) {
        let now = Instant::now();
        self.overdue = (self.claims.iter())
            .filter_map(|(number, (_, holder))| Some((holder.wait()?, *number)))
            .filter(|(wait, _)| wait.last_progress + patience <= now || wait.began + TENURE <= now)
            .map(|(wait, number)| (wait.last_progress, number))
            .collect();
        self.overdue.sort_unstable_by_key(|entry| Reverse(*entry));
    }

    fn dismiss_overdue(&mut self, asker: &Arc<Client>, amount: usize) {
        while !self.fits(amount)
            && let Some((last_progress, number)) = self.overdue.pop()
        {
            let Some((_, holder)) = self.claims.get(&number) else { continue };
            let unchanged = holder.wait().is_some_and(|wait| wait.last_progress == last_progress);
            if unchanged && !Arc::ptr_eq(holder, asker) {
                holder.dismiss();
                self.release(number);
            }
        }
    }

    /// Does nothing if the claim has been taken back already.
    fn release(&mut self, number: u64) {
        let Some((item, _)) = self.claims.remove(&number) else { return };
        let usage = self.items.get_mut(&item).expect("each claim has its item");
        usage.claims -= 1;
        if usage.claims == 0 {
            self.used -= usage.amount;
            self.items.remove(&item);
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.budget.ledger().release(self.number);
        self.budget.released.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::time::sleep;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn clients<const N: usize>() -> [Arc<Client>; N] {
        std::array::from_fn(|_| Arc::new(Client::new()))
    }

    fn dismissed<const N: usize>(clients: [&Arc<Client>; N]) -> [bool; N] {
        clients.map(|client| client.dismissed().now_or_never().is_some())
    }

    #[tokio::test(start_paused = true)]
    async fn large_claims_leave_room_for_small_ones() {
        let (budget, [first, second, small]) = (Budget::new(10, SECOND * 5), clients());
        let _held = budget.try_claim_leaving(&first, 5, 2).unwrap();
        assert!(budget.try_claim_leaving(&second, 4, 2).is_none());
        assert!(budget.try_claim(&small, 5).is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn only_the_longest_stalled_holder_makes_room() {
        let (budget, [served, newer, older, late]) = (Budget::new(3, SECOND * 5), clients());
        let held = [&served, &newer, &older].map(|client| budget.try_claim(client, 1).unwrap());
        served.end_wait();
        sleep(SECOND).await;
        newer.begin_wait();
        assert!(budget.try_claim(&late, 1).is_none());

        sleep(SECOND * 100).await;
        let _claim = budget.try_claim(&late, 1).unwrap();
        assert_eq!(dismissed([&served, &newer, &older]), [false, false, true]);

        newer.begin_wait();
        assert!(budget.try_claim(&late, 1).is_none(), "it has stirred since it was found overdue");
        drop(held);
        assert_eq!(budget.ledger().used, 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_steady_but_endless_transfer_gives_way_after_its_tenure() {
        let (budget, [slow, late]) = (Budget::new(1, SECOND * 5), clients());
        let (_held, began) = (budget.try_claim(&slow, 1).unwrap(), Instant::now());
        let feed = async {
            for _ in 0..100 {
                slow.on_written(1 << 20);
                sleep(SECOND).await;
            }
        };
        tokio::select! {
            _ = budget.claim(&late, 1) => {}
            () = feed => {}
        }
        assert_eq!(began.elapsed().as_secs(), TENURE.as_secs());
        assert_eq!(dismissed([&slow]), [true]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_value_counts_once_until_its_last_reader_is_done() {
        let (budget, [one, two, three]) = (Budget::new(15, SECOND), clients());
        let [value, other] = [1, 2].map(|byte| Bytes::from(vec![byte; 10]));
        let [first, second] = [&one, &two].map(|client| budget.try_share(client, &value).unwrap());
        drop(first);
        assert!(budget.try_share(&three, &other).is_none());
        drop(second);
        assert!(budget.try_share(&three, &other).is_some());
    }
}
