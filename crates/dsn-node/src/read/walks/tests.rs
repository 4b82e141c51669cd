use super::*;

const TIP: u32 = 3000;
const FULL: usize = 2_000_000;

/// Walks whose blocks are their heights, and come at once from holders that count as slow.
struct Bench {
    walks: Walks<u32>,
    now: Instant,
    length: fn(u32) -> usize,
    batches: Vec<Vec<u32>>,
}

impl Bench {
    fn new(length: fn(u32) -> usize) -> Self {
        Self { walks: Walks::new(), now: Instant::now(), length, batches: Vec::new() }
    }

    fn settle(&mut self) {
        while let Some(batch) = self.walks.plan(self.now) {
            for &height in &batch.heights {
                self.walks.arrived(&batch, height, height, (self.length)(height));
                assert!(self.walks.bytes() <= LIMIT_BYTES);
            }
            let bytes = batch.heights.iter().copied().map(self.length).sum();
            if let Some(walk) = self.walks.running(&batch) {
                walk.ended(batch.heights.len(), bytes, Duration::from_secs(10));
            }
            self.batches.push(batch.heights);
        }
    }

    /// Asks for each height, naming the next `named`. Returns how many had not been read ahead.
    fn walk(&mut self, heights: impl IntoIterator<Item = u32>, named: usize) -> usize {
        let heights = Vec::from_iter(heights);
        let misses = (0..heights.len()).filter(|&at| {
            let then = &heights[at + 1..heights.len().min(at + 1 + named)];
            let id = self.walks.follow(heights[at], then, 0..=TIP, self.now);
            let block = self.walks.get(id).unwrap().take(Some(heights[at]));
            self.settle();
            block.is_none()
        });
        misses.count()
    }

    fn range(&mut self) -> WalkId {
        let id = self.walks.add(Walk::range(1..=TIP, Strategy::default(), self.now));
        self.settle();
        id
    }

    fn take(&mut self, id: WalkId) -> Option<u32> {
        self.walks.get(id).unwrap().used = self.now;
        self.settle();
        self.walks.get(id).unwrap().take(None)
    }

    fn assert_completes(&mut self, id: WalkId) {
        let mut all = Vec::from_iter(std::iter::from_fn(|| self.take(id)));
        all.sort_unstable();
        assert!(all.into_iter().eq(1..=TIP));
    }

    fn read(&self) -> usize {
        self.batches.iter().map(Vec::len).sum()
    }
}

#[test]
fn a_walk_up_or_down_reads_each_block_once_in_growing_batches() {
    for (heights, named) in
        [(Vec::from_iter(0..=TIP), 0), ((0..=TIP).rev().collect(), 0), ((0..=TIP).collect(), 15)]
    {
        let mut bench = Bench::new(|_| 250);
        let misses = bench.walk(heights, named);
        assert!(misses <= 2 && bench.batches.len() < 60, "{misses} {}", bench.batches.len());
        assert_eq!(bench.read() + misses, TIP as usize + 1);
    }
}

#[test]
fn a_walker_is_read_no_further_ahead_than_it_has_earned() {
    let read = |heights: Vec<u32>, named| {
        let mut bench = Bench::new(|_| 250);
        (bench.walk(heights, named), bench.read())
    };
    assert!(read((1..=100).collect(), 0).1 <= 200);
    assert_eq!(read(vec![5, 50, 5, 7, 90, 90], 0), (6, 0));
    assert_eq!(read((1..=2000).step_by(20).collect(), 15), (1, 99));
    assert!(read((1..=50).chain((60..2000).step_by(10)).collect(), 0).1 <= 2 * 244);
}

#[test]
fn walkers_that_take_turns_or_ask_out_of_order_are_all_read_ahead_for() {
    assert!(Bench::new(|_| 250).walk((0..500).flat_map(|n| [n, 2000 - n]), 0) <= 4);
    assert!(Bench::new(|_| 250).walk((0..10).chain((10..500).map(|n| n ^ 1)), 0) <= 4);
}

#[test]
fn paused_ranges_give_up_their_room_and_still_get_every_block_once() {
    let mut bench = Bench::new(|_| FULL);
    let paused = [(); 40].map(|()| bench.range());
    assert!(bench.walks.bytes() > PLANNED_BYTES - 2 * FULL);
    bench.now += PAUSED_AFTER;
    assert_eq!(bench.walk(1..=100, 0), 2);
    for id in [paused[39], paused[0]] {
        bench.now += PAUSED_AFTER;
        bench.assert_completes(id);
    }
}

#[test]
fn readers_that_only_seem_awake_cannot_keep_the_room() {
    let mut bench = Bench::new(|_| FULL);
    for _ in 0..40 {
        bench.range();
    }
    bench.walks.all.retain(|_, walk| walk.bytes() > 0);
    let newcomer = bench.range();
    assert_eq!(bench.take(newcomer), None);
    bench.now += PAUSED_AFTER;
    bench.walks.all.values_mut().for_each(|walk| walk.used = bench.now);
    assert_eq!(bench.take(newcomer), Some(1));
}

#[test]
fn the_limit_holds_where_small_blocks_turn_into_full_ones() {
    let mut bench = Bench::new(|height| if height < 1500 { 250 } else { FULL });
    let id = bench.range();
    bench.assert_completes(id);
}
