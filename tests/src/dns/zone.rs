//! The records, and the answers made from them.

use std::collections::BTreeMap;

use hickory_resolver::proto::dnssec::rdata::{DNSSECRData, NSEC};
use hickory_resolver::proto::op::{Message, Query, ResponseCode};
use hickory_resolver::proto::rr::rdata::SOA;
use hickory_resolver::proto::rr::{Name, RData, Record, RecordType};

use super::signing::ZoneKey;
use super::{DnsFault, absolute, txt};

#[derive(Debug)]
pub(super) struct Zones {
    records: BTreeMap<Name, Vec<Record>>,
    pub(super) negative_ttl: u32,
    pub(super) key: Option<ZoneKey>,
}

impl Default for Zones {
    fn default() -> Self {
        Self { records: BTreeMap::new(), negative_ttl: 60, key: None }
    }
}

impl Zones {
    pub(super) fn set(
        &mut self,
        name: Name,
        kind: RecordType,
        ttl: u32,
        data: impl IntoIterator<Item = RData>,
    ) {
        let records = self.records.entry(name.clone()).or_default();
        records.retain(|record| record.record_type() != kind);
        records.extend(data.into_iter().map(|data| Record::from_rdata(name.clone(), ttl, data)));
        if records.is_empty() {
            self.remove(&name);
        }
    }

    pub(super) fn remove(&mut self, name: &Name) {
        self.records.remove(name);
    }

    pub(super) fn answer(
        &self,
        query: &Query,
        dnssec: bool,
        fault: Option<DnsFault>,
        response: &mut Message,
    ) {
        let (mut name, kind) = (query.name().clone(), query.query_type());
        if fault == Some(DnsFault::StrayRecord) {
            let stray = txt([&b"stray"[..]]);
            response.add_answer(Record::from_rdata(absolute("stray.test"), 60, stray));
        }
        // The bound ends a loop of aliases.
        for _ in 0..16 {
            // A DS record belongs to the parent's zone.
            let zone =
                self.zone(if kind == RecordType::DS { name.base_name() } else { name.clone() });
            let key = self.key.as_ref().filter(|key| dnssec && key.apex == zone);
            let signed = |set: Vec<Record>| match key {
                Some(key) => key.sign(set, fault),
                None => set,
            };
            let (found, alias) = (self.find(&name, kind), self.find(&name, RecordType::CNAME));
            if !found.is_empty() {
                response.add_answers(signed(found));
                return;
            }
            if let Some(RData::CNAME(target)) = alias.first().map(|record| &record.data) {
                name = target.0.clone();
                response.add_answers(signed(alias));
                if fault == Some(DnsFault::BareAliases) {
                    return;
                }
                continue;
            }
            if self.at(&name).is_none() && !self.has_descendants(&name) {
                response.metadata.response_code = ResponseCode::NXDomain;
            }
            response.add_authorities(signed(vec![self.soa(&zone)]));
            if key.is_some() {
                response.add_authorities(self.denials(&zone).flat_map(|nsec| signed(vec![nsec])));
            }
            return;
        }
    }

    fn at(&self, name: &Name) -> Option<&Vec<Record>> {
        let wildcard = |above: Name| self.records.get(&above.prepend_label("*").ok()?);
        self.records.get(name).or_else(|| ancestors(name.base_name()).find_map(wildcard))
    }

    fn has_descendants(&self, name: &Name) -> bool {
        self.records.range(name..).next().is_some_and(|(next, _)| name.zone_of(next))
    }

    fn find(&self, name: &Name, kind: RecordType) -> Vec<Record> {
        if kind == RecordType::SOA && self.zone(name.clone()) == *name {
            return vec![self.soa(name)];
        }
        let records = self.at(name).into_iter().flatten().filter(|it| it.record_type() == kind);
        records.map(|it| Record::from_rdata(name.clone(), it.ttl, it.data.clone())).collect()
    }

    fn zone(&self, name: Name) -> Name {
        ancestors(name).find(|it| !self.find(it, RecordType::NS).is_empty()).unwrap_or(Name::root())
    }

    fn soa(&self, zone: &Name) -> Record {
        let soa =
            SOA::new(absolute("ns.test"), absolute("ops.test"), 1, 1, 1, 1, self.negative_ttl);
        Record::from_rdata(zone.clone(), self.negative_ttl, RData::SOA(soa))
    }

    /// The zone's whole NSEC chain, which proves any absence.
    fn denials(&self, zone: &Name) -> impl Iterator<Item = Record> {
        let inside = |name: &&Name| *name == zone || self.zone(name.base_name()) == *zone;
        let names: Vec<_> = self.records.keys().filter(inside).collect();
        (0..names.len()).map(move |at| {
            let (name, next) = (names[at], names[(at + 1) % names.len()]);
            let kinds = self.records[name].iter().map(Record::record_type);
            let kinds = kinds.chain((name == zone).then_some(RecordType::SOA));
            let nsec = DNSSECRData::NSEC(NSEC::new_cover_self(next.clone(), kinds));
            Record::from_rdata(name.clone(), self.negative_ttl, RData::DNSSEC(nsec))
        })
    }
}

/// `name` and every name above it.
fn ancestors(name: Name) -> impl Iterator<Item = Name> {
    std::iter::successors(Some(name), |name| (!name.is_root()).then(|| name.base_name()))
}
