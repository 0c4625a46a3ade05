//! The attribute lines for a repair flow, to be put under an `m=` line.

use std::fmt;

use super::RepairFlow;

impl fmt::Display for RepairFlow {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let join = |parameters: &[(String, String)], sign: &str, separator: &str| {
            let items: Vec<_> =
                parameters.iter().map(|(name, value)| format!("{name}{sign}{value}")).collect();
            items.join(separator)
        };
        if let Some(red) = &self.red {
            write!(f, "a=rtpmap:{} red/{}\r\n", red.pt, self.clock_rate)?;
            if !red.blocks.is_empty() {
                let blocks: Vec<_> = red.blocks.iter().map(u8::to_string).collect();
                write!(f, "a=fmtp:{} {}\r\n", red.pt, blocks.join("/"))?;
            }
        }
        for id in &self.source_ids {
            write!(f, "a=fec-source-flow: id={id}\r\n")?;
        }
        match (self.pt, self.parameters.split_first()) {
            (Some(pt), parameters) => {
                write!(f, "a=rtpmap:{pt} {}/{}\r\n", self.encoding, self.clock_rate)?;
                if parameters.is_some() {
                    write!(f, "a=fmtp:{pt} {}\r\n", join(&self.parameters, "=", "; "))?;
                }
            }
            // A bare flow's first parameter is its scheme.
            (None, Some(((_, scheme), fssi))) => {
                write!(
                    f,
                    "a=fec-repair-flow: encoding-id={scheme}; fssi={}\r\n",
                    join(fssi, ":", ",")
                )?;
            }
            (None, None) => {}
        }
        if let Some(pt) = self.row_pt() {
            let mut parameters = self.parameters.clone();
            parameters.retain(|(name, _)| name != "x-row-pt");
            parameters
                .iter_mut()
                .filter(|(name, _)| name == "ToP")
                .for_each(|(_, top)| *top = "1".into());
            write!(f, "a=rtpmap:{pt} {}/{}\r\n", self.encoding, self.clock_rate)?;
            write!(f, "a=fmtp:{pt} {}\r\n", join(&parameters, "=", "; "))?;
        }
        if let Some(window) = &self.window {
            write!(f, "a=repair-window:{window}\r\n")?;
        }
        for (media, repair) in &self.ssrc_groups {
            write!(f, "a=ssrc-group:FEC-FR {media} {repair}\r\n")?;
        }
        Ok(())
    }
}
