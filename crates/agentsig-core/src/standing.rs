/// Whether the operator has named an agent. Anyone can mint identities, so strangers share a
/// limited part of every resource and cannot crowd out named agents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Standing {
    /// The operator's configuration mentions the agent, so the set of these is bounded.
    Named,
    /// Anyone else.
    Stranger,
}
