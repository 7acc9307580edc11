//! A priority queue in which each subject has at most one entry, whose time can be changed.

const ARITY: usize = 4;
const ABSENT: u32 = u32::MAX;

#[derive(Default)]
pub struct Agenda {
    /// A heap of (time, subject), earliest first.
    entries: Vec<(f64, u32)>,
    /// Where each subject is in the heap.
    places: Vec<u32>,
}

impl Agenda {
    /// Makes room for subjects below `count`.
    pub fn grow(&mut self, count: usize) {
        self.places.resize(count, ABSENT);
    }

    pub fn first(&self) -> Option<(f64, usize)> {
        self.entries.first().map(|&(time, subject)| (time, subject as usize))
    }

    /// Enters `subject` at `time`, unless it already has an earlier entry.
    pub fn no_later_than(&mut self, subject: usize, time: f64) {
        let mut place = self.places[subject] as usize;
        if place == ABSENT as usize {
            place = self.entries.len();
            self.entries.push((time, subject as u32));
        } else if self.entries[place].0 <= time {
            return;
        }
        while place > 0 && self.entries[(place - 1) / ARITY].0 > time {
            self.put(place, self.entries[(place - 1) / ARITY]);
            place = (place - 1) / ARITY;
        }
        self.put(place, (time, subject as u32));
    }

    /// Moves the first entry to a later time. An infinite one removes it.
    pub fn postpone_first(&mut self, time: f64) {
        let mut entry = (time, self.entries[0].1);
        if time == f64::INFINITY {
            self.places[entry.1 as usize] = ABSENT;
            entry = self.entries.pop().expect("there is a first entry");
            if self.entries.is_empty() {
                return;
            }
        }
        let mut place = 0;
        while place * ARITY + 1 < self.entries.len() {
            let first = place * ARITY + 1;
            let child = first + earliest(&self.entries[first..]);
            if self.entries[child].0 >= entry.0 {
                break;
            }
            self.put(place, self.entries[child]);
            place = child;
        }
        self.put(place, entry);
    }

    fn put(&mut self, place: usize, entry: (f64, u32)) {
        self.entries[place] = entry;
        self.places[entry.1 as usize] = place as u32;
    }
}

/// The place of the first earliest among the next `ARITY` entries, with no branch on their times.
fn earliest(entries: &[(f64, u32)]) -> usize {
    let time = |place: usize| entries.get(place).map_or(f64::INFINITY, |entry| entry.0);
    let times: [f64; ARITY] = [0, 1, 2, 3].map(time);
    let [left, right] = [0, 2].map(|place| place + usize::from(times[place + 1] < times[place]));
    left + (right - left) * usize::from(times[right] < times[left])
}
