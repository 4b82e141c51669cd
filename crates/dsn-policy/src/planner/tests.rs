use super::*;
use crate::{Factor, Placement, budget::Budget, keeper::Sectors};

const MB: u64 = 1_000_000;
const WHOLE: Slot = Slot { whole: true, share: None, unreadable: false, stale: false };

/// A node at factor 4 with a window of 10, on a chain of a million blocks.
struct Node {
    plan: Plan,
    stock: Stock,
    usage: Usage,
    awaited: HeightSet,
}

const TIP: u32 = 1_000_000;
const WINDOW: RangeInclusive<u32> = TIP - 9..=TIP;

impl Node {
    fn synced() -> Self {
        let factor = Factor::new(4).unwrap();
        let sectors = Sectors { own: factor.run(0), ..Sectors::new(factor) };
        let (placement, window) = (Placement::Sectors, Some(10));
        let plan = Plan {
            archive: false,
            window,
            placement,
            sectors,
            budget: None,
            seat: None,
            given_factor: None,
        };
        let (stock, usage, awaited) = Default::default();
        let mut node = Self { plan, stock, usage, awaited };
        node.stock.set(0..=TIP, node.share());
        node.stock.set(WINDOW, WHOLE);
        node
    }

    fn share(&self) -> Slot {
        Slot { share: Some(self.plan.sectors.own), ..Slot::default() }
    }

    fn step(&self) -> Vec<Action> {
        let Self { stock, usage, awaited, .. } = self;
        let layout = &Layout::new(self.plan, 0..=TIP, false);
        step(&Situation { now: Duration::ZERO, layout, stock, usage, awaited, scrub_at: None })
    }
}

#[test]
fn an_awaited_block_stays_whole_while_there_is_room() {
    let mut node = Node::synced();
    assert_eq!(node.step(), []);
    node.stock.set(100..=199, WHOLE);
    node.awaited.insert(150..=u32::MAX);
    assert_eq!(node.step(), [Action::Delete(100..=149, Deletion::Block)]);
    node.stock.set(100..=149, node.share());
    assert_eq!(node.step(), []);
    node.usage.old_blocks = 1000 * MB;
    assert_eq!(node.step(), [Action::Delete(150..=199, Deletion::Block)]);
}

#[test]
fn fetching_stops_in_two_steps_as_the_budget_fills_and_at_once_with_the_drive() {
    let mut node = Node::synced();
    node.plan.budget = Some(Budget(100 * MB));
    [7, TIP].into_iter().for_each(|at| node.stock.set(at..=at, Slot::default()));
    let mut fetches = |total, free| {
        (node.usage.total, node.usage.free) = (total * MB, Some(free * MB));
        node.step().iter().filter(|it| matches!(it, Action::Fetch(..))).count()
    };
    assert_eq!([fetches(90, 99), fetches(99, 99), fetches(106, 99), fetches(90, 1)], [2, 1, 0, 0]);
}

#[test]
fn bytes_on_their_way_out_count_only_for_the_share_that_stays() {
    let mut node = Node::synced();
    node.plan.budget = Some(Budget(100 * MB));
    node.usage = Usage { total: 60 * MB, window: 10 * MB, shares: 50 * MB, ..Usage::default() };
    let Some(&Action::Resize(settled)) = node.step().last() else { panic!() };
    assert_eq!(settled, 409);

    node.usage = Usage { total: 90 * MB, stale: 30 * MB, ..node.usage };
    assert_eq!(node.step().last(), Some(&Action::Resize(settled)));
    node.usage.stale = 0;

    // The same chain, while half of it is still whole from a larger window.
    node.stock.set(TIP / 2..=TIP, WHOLE);
    let (shares, old_blocks, derived) = (25 * MB, 94 * MB, 30 * MB);
    let total = 10 * MB + shares + old_blocks + derived;
    node.usage = Usage { total, shares, old_blocks, derived, ..node.usage };
    let Some(&Action::Resize(shrinking)) = node.step().last() else { panic!() };
    assert!((340..=settled).contains(&shrinking), "{shrinking}");
}

#[test]
fn a_halving_that_has_reached_only_the_small_blocks_does_not_call_for_another() {
    let mut node = Node::synced();
    node.plan.budget = Some(Budget(100 * MB));
    node.usage = Usage { total: 95 * MB, shares: 95 * MB, ..Usage::default() };
    let before = node.step().pop();
    node.plan.sectors.own = (0..128).collect();
    node.stock.set(0..=TIP - 20, node.share());
    assert_eq!((before.clone(), node.step().pop()), (Some(Action::Resize(242)), before));
}

#[test]
fn a_block_is_not_cut_into_more_than_it_is() {
    let mut node = Node::synced();
    node.plan.placement = Placement::Parity;
    node.plan.sectors.own = (0..16).collect();
    node.plan.sectors.leaving = SectorSet::ALL - node.plan.sectors.own;
    node.stock.set(0..=TIP, WHOLE);
    assert_eq!(node.step(), []);
    node.plan.sectors.leaving = SectorSet::EMPTY;
    assert_eq!(node.step(), [Action::Delete(0..=TIP - 10, Deletion::Block)]);
}

#[test]
fn a_stale_block_stays_until_its_replacement_is_complete_and_below_the_window() {
    let mut node = Node::synced();
    node.stock.set(5..=5, Slot { stale: true, ..Slot::default() });
    node.stock.set(6..=6, Slot { stale: true, ..node.share() });
    node.stock.set(WINDOW, Slot { stale: true, ..WHOLE });
    let fetch = Action::Fetch(5..=5, node.plan.claimed());
    assert_eq!(node.step(), [Action::Delete(6..=6, Deletion::Stale), fetch]);
}
