//! Small containers that the tools' inner loops share.

use smallvec::SmallVec;

use crate::model::{Change, FieldId, NULL};

/// A set of small numbers from which one can be drawn.
#[derive(Default)]
pub struct Marks {
    items: Vec<u32>,
    places: Vec<u32>,
}

impl Marks {
    pub fn items(&self) -> &[u32] {
        &self.items
    }

    pub fn set(&mut self, item: u32, marked: bool) {
        if self.places.len() <= item as usize {
            self.places.resize(item as usize + 1, NULL);
        }
        let place = self.places[item as usize];
        if marked && place == NULL {
            self.places[item as usize] = self.items.len() as u32;
            self.items.push(item);
        } else if !marked && place != NULL {
            self.places[self.items[self.items.len() - 1] as usize] = place;
            self.items.swap_remove(place as usize);
            self.places[item as usize] = NULL;
        }
    }
}

/// Differences by key, summed.
pub type Net<K> = SmallVec<[(K, i64); 8]>;

#[inline]
pub fn add<K: PartialEq>(net: &mut Net<K>, key: K, difference: i64) {
    match net.iter_mut().find(|entry| entry.0 == key) {
        Some(entry) => entry.1 += difference,
        None => net.push((key, difference)),
    }
}

/// How the number of children of each parent changes on one field.
#[inline]
pub fn degree_changes(change: &Change, field: FieldId) -> Net<u32> {
    let mut net = Net::new();
    for edit in change.on(field) {
        add(&mut net, edit.old, -1);
        add(&mut net, edit.new, 1);
    }
    net.retain(|&mut (parent, difference)| parent != NULL && difference != 0);
    net
}

/// Which instances read each field.
#[derive(Default)]
pub struct Readers(Vec<Vec<usize>>);

impl Readers {
    /// From the fields that each instance reads.
    pub fn of<F: IntoIterator<Item = FieldId>>(instances: impl IntoIterator<Item = F>) -> Readers {
        let mut readers = Vec::<Vec<usize>>::new();
        for (instance, fields) in instances.into_iter().enumerate() {
            for field in fields {
                readers.resize(readers.len().max(field + 1), Vec::new());
                if readers[field].last() != Some(&instance) {
                    readers[field].push(instance);
                }
            }
        }
        Readers(readers)
    }

    pub fn fields(&self) -> Vec<FieldId> {
        (0..self.0.len()).filter(|&field| !self.0[field].is_empty()).collect()
    }

    /// The instances that a change may affect, ascending.
    #[inline]
    pub fn touched(&self, change: &Change) -> SmallVec<[usize; 24]> {
        let mut instances = SmallVec::new();
        let mut fields = 0;
        for run in change.edits.chunk_by(|a, b| a.field == b.field) {
            instances.extend_from_slice(self.0.get(run[0].field).map_or(&[], Vec::as_slice));
            fields += 1;
        }
        if fields > 1 {
            instances.sort_unstable();
            instances.dedup();
        }
        instances
    }

    /// Hands `add` the cost of each instance that a change may affect, as [`Feature::costs`](super::Feature) asks.
    #[inline]
    pub fn costs(
        &self,
        change: &Change,
        aimed: Option<usize>,
        cost: impl Fn(usize) -> f64,
        add: &mut dyn FnMut(f64) -> bool,
    ) {
        if let Some(aimed) = aimed {
            let goes_on = add(cost(aimed));
            if !goes_on {
                return;
            }
        }
        for instance in self.touched(change).into_iter().filter(|&instance| Some(instance) != aimed) {
            let goes_on = add(cost(instance));
            if !goes_on {
                return;
            }
        }
    }
}
