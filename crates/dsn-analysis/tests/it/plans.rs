//! Plans keep within their budget, and waste little of it.

use dsn_analysis::{ChainSize, Plan, mainnet_accuracy};
use dsn_policy::{Factor, Placement};

const CHAIN: ChainSize = ChainSize::new(800_000, 640_000_000_000, 1_600_000);

#[test]
fn a_plan_adds_up() {
    let plan = Plan::new(CHAIN, Factor::new(16).unwrap(), None);
    assert_eq!((plan.window, plan.peers_for(3)), (50_000, 48));
    assert_eq!((plan.share_bytes, plan.repair_bytes), (34_800_000_000, 34_800_000_000));
    let parity = Plan::new(CHAIN.kept_as(Placement::Parity), plan.factor, None);
    assert_eq!(parity.share_bytes, 42_800_000_000);
    assert_eq!(Plan::new(CHAIN, Factor::ONE, None).repair_bytes, 0);
    // 465 million outputs were made in the window, of which about a tenth are unspent.
    assert!((40..60).contains(&(plan.pool_memory_bytes / 64_000_000)), "{plan:?}");
    let fixed = Plan::new(CHAIN, plan.factor, Some(plan.window));
    assert!(fixed.yearly_bytes(CHAIN) < plan.yearly_bytes(CHAIN));
}

#[test]
fn the_lowest_factor_that_fits_is_chosen() {
    for budget in (3..1000).step_by(7).map(|gigabytes| gigabytes * 1_000_000_000) {
        let plan = Plan::within(budget, CHAIN, None, None).unwrap();
        assert!(plan.total_bytes() <= budget && plan.fixed_window.is_none());
        let lower = Factor::new(plan.factor.get() / 2).unwrap();
        assert!(Plan::new(CHAIN, lower, None).total_bytes() > budget);
    }
    assert_eq!(Plan::within(u64::MAX, CHAIN, None, None).unwrap().factor, Factor::ONE);
}

#[test]
fn the_window_shrinks_when_the_factor_cannot_grow() {
    for (budget, factor) in [(2_000_000_000, None), (100_000_000_000, Factor::new(16).ok())] {
        let plan = Plan::within(budget, CHAIN, factor, None).unwrap();
        assert_eq!(
            (plan.fixed_window, plan.factor.get()),
            (Some(plan.window), factor.map_or(1024, Factor::get))
        );
        assert!(Plan::new(CHAIN, plan.factor, Some(plan.window + 1)).total_bytes() > budget);
    }
    let smallest = Plan::within(1000, CHAIN, None, None).unwrap_err();
    assert_eq!((smallest.factor.get(), smallest.window), (1024, 1));
    assert_eq!(Plan::within(1000, CHAIN, None, Some(7)).unwrap_err().window, 7);
}

#[test]
fn a_longer_window_is_never_less_accurate() {
    assert!((0..5000).map(|n| mainnet_accuracy(n * n)).is_sorted());
    assert_eq!(mainnet_accuracy(u32::MAX), 1.0);
}
