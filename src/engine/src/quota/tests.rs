use types::SourceId;

use super::*;
use crate::testing::{BRAS, attributes};

fn quota(name: &str) -> Quota {
    Quota {
        name: name.into(),
        packages: Vec::new(),
        volume: 1,
        counts: QuotaCounts::Total,
        period: QuotaPeriod::Billing,
        notify_at: Vec::new(),
        exceeded: Some(NasAction::Coa(attributes(&format!("Filter-Id={name}")))),
        restored: Some(NasAction::Coa(attributes("Filter-Id=full"))),
    }
}

/// The filter of the request, if one is due.
fn ask(restrictions: &mut Vec<Restriction>, exceeded: &[&Quota], source: Option<SourceId>) -> Option<(Step, String)> {
    let step = next_step(restrictions, exceeded, source)?;
    let Some(NasAction::Coa(sent)) = step.action(step.restriction(restrictions)?) else { panic!("it is no CoA") };
    Some((step, String::from_utf8(sent.iter().next()?.1.into()).unwrap()))
}

#[test]
fn whatever_is_lost_the_nas_ends_up_with_the_last_exceeded_quota() {
    let quotas = ["slow", "slower", "slowest"].map(quota);
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..500 {
        let mut restrictions = Vec::new();
        let mut at_nas = String::from("full");
        let mut exceeded = Vec::new();
        for _ in 0..rng.usize(..30) {
            if rng.u8(..3) == 0 {
                exceeded = quotas.iter().filter(|_| rng.bool()).collect();
            }
            if let Some((step, filter)) = ask(&mut restrictions, &exceeded, Some(BRAS)).filter(|_| rng.bool()) {
                at_nas = filter;
                if rng.bool() {
                    step.complete(&mut restrictions);
                }
            }
        }
        while let Some((step, filter)) = ask(&mut restrictions, &exceeded, Some(BRAS)) {
            at_nas = filter;
            step.complete(&mut restrictions);
        }
        assert_eq!(at_nas, exceeded.last().map_or("full", |last| &last.name));
        assert_eq!(restrictions.len(), exceeded.len());
    }
}

#[test]
fn what_no_nas_was_asked_for_needs_no_undoing() {
    let mut restrictions = Vec::new();
    assert_eq!(ask(&mut restrictions, &[&quota("slow")], None), Some((Step::Apply(0), "slow".into())));
    assert_eq!((ask(&mut restrictions, &[], None), restrictions), (None, Vec::new()));
}
