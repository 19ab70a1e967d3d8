//! `flow`: jobs that make requests in proportion to their weights.

use std::collections::HashMap;

use crate::lab::job::parse::control::Control;

/// The jobs of one `flow_id` that are running.
#[derive(Debug, Default)]
struct Flow {
    weight: u64,
    requests: u64,
    /// The jobs that are ahead, and wait for the others.
    held: Vec<usize>,
}

#[derive(Debug)]
struct Member {
    flow: u64,
    weight: u64,
    requests: u64,
    is_held: bool,
}

/// Jobs go by their numbers. One without `flow` is never held.
#[derive(Debug, Default)]
pub struct Flows {
    flows: HashMap<u64, Flow>,
    members: Vec<Option<Member>>,
    released: Vec<usize>,
}

impl Flows {
    pub fn join(&mut self, job: usize, options: &Control) {
        let weight = options.flow_weight;
        if weight == 0 {
            return;
        }
        let flow = self.flows.entry(options.flow_id).or_default();
        // A latecomer starts level with the others, who would else stand still until it had caught up.
        let requests = flow.requests * weight / flow.weight.max(1);
        (flow.weight, flow.requests) = (flow.weight + weight, flow.requests + requests);
        self.members.resize_with(self.members.len().max(job + 1), || None);
        self.members[job] = Some(Member { flow: options.flow_id, weight, requests, is_held: false });
    }

    pub fn leave(&mut self, job: usize) {
        let Some(member) = self.members.get_mut(job).and_then(Option::take) else { return };
        let flow = self.flows.entry(member.flow).or_default();
        (flow.weight, flow.requests) = (flow.weight - member.weight, flow.requests - member.requests);
        self.release(member.flow);
    }

    /// Whether `job` is ahead of its share. It is then among [`Self::released`] once another has moved.
    pub fn holds(&mut self, job: usize) -> bool {
        let Some(Some(member)) = self.members.get_mut(job) else { return false };
        let flow = self.flows.entry(member.flow).or_default();
        let is_ahead = u128::from(member.requests) * u128::from(flow.weight)
            > u128::from(flow.requests) * u128::from(member.weight);
        if is_ahead && !member.is_held {
            member.is_held = true;
            flow.held.push(job);
        }
        is_ahead
    }

    pub fn issued(&mut self, job: usize) {
        let Some(Some(member)) = self.members.get_mut(job) else { return };
        member.requests += 1;
        let id = member.flow;
        self.flows.entry(id).or_default().requests += 1;
        self.release(id);
    }

    fn release(&mut self, id: u64) {
        for job in self.flows.entry(id).or_default().held.drain(..) {
            if let Some(member) = &mut self.members[job] {
                member.is_held = false;
                self.released.push(job);
            }
        }
    }

    /// The jobs that were held, and should look again.
    pub fn released(&mut self) -> impl Iterator<Item = usize> {
        self.released.drain(..)
    }
}
